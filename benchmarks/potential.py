"""Dynamics on the shipped potential, with its checks and storage, at rs 1.25 and 6000 K."""

import multiprocessing
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from ase.units import Bohr
from timing import in_turns

from qmcmd.core.estimate import Estimate
from qmcmd.jobs.job import prepare
from qmcmd.trajectory import long_run
from qmcmd.trajectory.stepper import Stepper

STEPS = 300


def _seconds_and_memory(repeats: tuple[int, int, int], every: int) -> tuple[np.ndarray, float]:
    atoms = bulk("H", "bcc", a=(8 * np.pi / 3) ** (1 / 3) * 1.25 * Bohr, cubic=True) * repeats
    section = {"steps": 10**6, "temperature": 6000, "timestep": 0.25, "every": every}
    with tempfile.TemporaryDirectory() as scratch:
        ase.io.write(path := Path(scratch) / "start.xyz", atoms)
        job = prepare(
            "md", path, path.parent / "run", None, {"potential": "hydrogen", "md": section}
        )
        stepper = Stepper(job.atoms, job.settings.md, 0)
        with job.start() as run:
            (seconds,) = in_turns(
                lambda: long_run.advance(run, stepper, stepper.step + STEPS - 1), rounds=4
            )
    return seconds / STEPS, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def steps_and_sizes() -> Iterator[str]:
    cases = ((4, 4, 4), 1), ((4, 4, 4), 10), ((4, 4, 4), 100), ((8, 8, 10), 100)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.starmap(_seconds_and_memory, cases, chunksize=1)
    for (_, every), (seconds, _) in zip(cases[:3], results, strict=False):
        yield f"128 atoms, --every {every}: {Estimate.of(1 / seconds)} steps a second"
    (small, little), (large, much) = results[2:]
    yield (
        f"1,280 atoms take {Estimate.of(large / small)} times as long, and peak at {much:.2f} "
        f"against {little:.2f} GiB"
    )
