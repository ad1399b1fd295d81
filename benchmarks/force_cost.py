"""A force's cost, its squared error x the core-seconds of a whole MD step, against the release.

Each side has a core of its own. Hydrogen has that side's shipped model as it is; silicon and water
are optimised for equally many steps, and water keeps its default warm starts.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmcmd.core.estimate import Estimate

RELEASE = "f3395c2"
HERE = Path(__file__).parent


class Case(NamedTuple):
    structure: Path
    settings: dict
    steps: int  # the first compiles, and is not timed


def cell(name: str, samples: int, walkers: int, first: int = 0, warm: int = 0) -> tuple[Path, dict]:
    sampling = {"samples": samples, "twists": [2, 2, 2], "sampling": {"walkers": walkers}}
    steps = {"optimization_steps": first, "optimization": {"warm_steps": warm}}
    return HERE / name, sampling | steps


SILICON, OF_SILICON = cell("cells/si8_disordered.xyz", 1024, 64, first=40)
CCECP = {"pseudopotentials": "ccecp"}
HYDROGEN = {
    "16 H": Case(*cell("cells/h16_disordered.xyz", 8192, 256), 9),
    "54 H": Case(*cell("cells/h54_disordered.xyz", 2048, 64), 5),
    "96 H": Case(*cell("../../shared/structures/P150T2000config60.xyz", 1024, 32), 3),
    "128 H": Case(*cell("cells/h128_disordered.xyz", 1024, 32), 3),
}
PSEUDOPOTENTIALS = {
    "8 Si": Case(SILICON, OF_SILICON | CCECP, 3),
    "water": Case(HERE / "cells/water.xyz", {"optimization_steps": 200} | CCECP, 3),
}
WARM_START = Case(*cell("cells/h54_disordered.xyz", 256, 256, first=2, warm=12), 3)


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


def side_by_side(case: Case) -> list[list[dict]]:
    """The steps of the release, and today's."""
    script, settings = HERE / "peers/md_steps.py", json.dumps(case.settings)
    arguments = "-W", "ignore", script, case.structure, settings, str(case.steps)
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


def seconds(steps: list[dict]) -> Estimate:
    return Estimate.of(np.array([step["seconds"] for step in steps[1:]]))


def against_the_release(cases: dict[str, Case]) -> Iterator[str]:
    for system, case in cases.items():
        if not case.structure.exists():
            continue
        then, now = map(seconds, sides := side_by_side(case))
        noise = [np.sqrt(squared_errors(steps, "forces")[0].mean) for steps in sides]
        yield (
            f"{system}: a step took {then} s for {noise[0]:.3g} eV/Å, "
            f"and takes {now} s for {noise[1]:.3g}"
        )
        for name in sorted({"forces", "stress"} & sides[0][0].keys()):
            pairs = zip(*(squared_errors(steps, name) for steps in sides), strict=True)
            stated, spread = (ratio([old, then], [new, now]) for old, new in pairs)
            yield f"{system}: {name} cheaper by {stated} as stated, and {spread} by the spread"


def warm_start() -> Iterator[str]:
    then, now = map(seconds, side_by_side(WARM_START))
    yield f"54 H: 12 steps took {then} s and take {now} s, a ratio of {ratio([then], [now])}"
