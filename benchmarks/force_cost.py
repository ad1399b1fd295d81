"""A force's cost, its squared error x the core-seconds of a whole MD step, against the release.

Each side has a core of its own, and uses its shipped model as it is.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qmcmd.core.estimate import Estimate

RELEASE = "f3395c2"
HERE = Path(__file__).parent
STEPS = {16: 9, 54: 5, 96: 3, 128: 3}  # the first compiles, and is not timed
TWISTED = {"twists": [2, 2, 2]}
CELLS = {
    16: (HERE / "cells/h16_disordered.xyz", {"samples": 8192} | TWISTED, 256),
    54: (HERE / "cells/h54_disordered.xyz", {"samples": 2048} | TWISTED, 64),
    96: (
        HERE.parents[1] / "shared/structures/P150T2000config60.xyz",
        {"samples": 1024} | TWISTED,
        32,
    ),
    128: (HERE / "cells/h128_disordered.xyz", {"samples": 1024} | TWISTED, 32),
}


def released_python() -> Path:
    folder = HERE / "peers" / ".venv" / RELEASE
    if not (folder / "installed").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tree:
            tree.extractall(folder / "source", filter="data")
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        install = [folder / "bin/pip", "install", "--quiet", "--no-deps", "--no-compile"]
        subprocess.run([*install, "-r", "requirements.txt", "."], cwd=folder / "source", check=True)
        (folder / "installed").touch()
    return folder / "bin/python"


def side_by_side(structure: Path, options: dict, walkers: int, steps: int) -> list[list[dict]]:
    """The steps of the release, and today's."""
    frozen = {"optimization_steps": 0, "optimization": {"warm_steps": 0}}
    settings = json.dumps(options | frozen | {"sampling": {"walkers": walkers}})
    arguments = "-W", "ignore", HERE / "peers/md_steps.py", structure, settings, str(steps)
    pythons, cores = (released_python(), sys.executable), sorted(os.sched_getaffinity(0))
    runs = [
        subprocess.Popen([python, *arguments, str(core)], stdout=subprocess.PIPE)
        for python, core in zip(pythons, cores, strict=False)
    ]
    return [json.loads(run.communicate()[0]) for run in runs]


def squared_errors(steps: list[dict], name: str) -> tuple[Estimate, Estimate]:
    """Of one component: as stated, and from the spread of the steps."""
    values, errors = (np.array([s[key] for s in steps]) for key in (name, f"{name}_error"))
    stated = np.mean(errors.reshape(len(steps), -1) ** 2, axis=1)
    return Estimate.of(stated), Estimate.of(values.var(0, ddof=1).ravel())


def ratio(above: list[Estimate], below: list[Estimate]) -> Estimate:
    """Of two products of independent factors."""
    mean = np.prod([each.mean for each in above]) / np.prod([each.mean for each in below])
    return Estimate(mean, mean * np.linalg.norm([e.error / e.mean for e in above + below]))


def against_the_release() -> Iterator[str]:
    for atoms, (structure, *settings) in CELLS.items():
        if not structure.exists():
            continue
        sides = side_by_side(structure, *settings, STEPS[atoms])
        then, now = (Estimate.of(np.array([s["seconds"] for s in steps[1:]])) for steps in sides)
        noise = [np.sqrt(squared_errors(steps, "forces")[0].mean) for steps in sides]
        yield (
            f"{atoms} atoms: a step took {then} s for {noise[0]:.2f} eV/Å, "
            f"and takes {now} s for {noise[1]:.2f}"
        )
        for name in "forces", "stress":
            pairs = zip(*(squared_errors(steps, name) for steps in sides), strict=True)
            stated, spread = (ratio([old, then], [new, now]) for old, new in pairs)
            yield f"{atoms} atoms: {name} cheaper by {stated} as stated, and {spread} by the spread"
