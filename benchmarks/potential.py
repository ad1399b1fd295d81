"""Dynamics on the shipped potential, with its checks and storage, at rs 1.25 and 6000 K."""

import contextlib
import multiprocessing
import os
import resource
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from ase.units import Bohr
from timing import in_turns

from qmcmd.core.estimate import Estimate
from qmcmd.dynamics.loop import Stepper
from qmcmd.jobs import md
from qmcmd.jobs.md import Dynamics

STEPS, SMALL, LARGE = 200, (4, 4, 4), (8, 8, 10)
CASES = (SMALL, 1), (SMALL, 10), (SMALL, 100), (LARGE, 100)


@contextlib.contextmanager
def _dynamics(repeats: tuple[int, int, int], every: int) -> Iterator[Callable[[], None]]:
    atoms = bulk("H", "bcc", a=(8 * np.pi / 3) ** (1 / 3) * 1.25 * Bohr, cubic=True) * repeats
    section = {"steps": 10**6, "temperature": 6000, "timestep": 0.25, "every": every}
    with tempfile.TemporaryDirectory() as scratch:
        ase.io.write(path := Path(scratch) / "start.xyz", atoms)
        job = Dynamics(path, path.parent / "run", None, {"potential": "hydrogen", "md": section})
        stepper = Stepper(job.atoms, job.settings.md, 0)
        with job.start() as run:
            yield lambda: md.advance(run, stepper, stepper.step + STEPS - 1)


def _peak_memory(repeats: tuple[int, int, int]) -> float:
    with _dynamics(repeats, 100) as advance:
        advance()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _busy_and_stolen() -> np.ndarray:
    """Ticks so far. On a virtual machine, other guests take the stolen ones."""
    ticks = np.loadtxt("/proc/stat", usecols=range(1, 9), max_rows=1)
    return np.array([ticks[:3].sum(), ticks[7]])


def _seconds() -> np.ndarray:
    with contextlib.ExitStack() as stack:
        return in_turns(*(stack.enter_context(_dynamics(*each)) for each in CASES))


def _with_all_threads() -> None:
    """`md` on a potential has no ranks, and so none of their limit. JAX reads it at first use."""
    os.environ.pop("PJRT_NPROC", None)


def steps_and_sizes() -> Iterator[str]:
    with multiprocessing.get_context("spawn").Pool(1, _with_all_threads, (), 1) as pool:
        little, much = pool.map(_peak_memory, (SMALL, LARGE), chunksize=1)
        before = _busy_and_stolen()
        *small, large = pool.apply(_seconds)
    busy, stolen = _busy_and_stolen() - before
    for (_, every), seconds in zip(CASES, small, strict=False):
        yield f"128 atoms, --every {every}: {Estimate.of(STEPS / seconds)} steps a second"
    yield (
        f"1,280 atoms take {Estimate.of(large / small[-1])} times as long, and peak at {much:.2f} "
        f"against {little:.2f} GiB"
    )
    yield f"The host withheld {stolen / (busy + stolen):.0%} of the cores' time"
