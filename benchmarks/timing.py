"""The system that is timed, and times with error bars."""

import time
from collections.abc import Callable

import jax
import numpy as np
from ase.build import bulk
from ase.units import Bohr

from qmcmd import System
from qmcmd.core.estimate import Estimate
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.settings import Settings


def hydrogen(repeats: int, walkers: int, **options: object) -> tuple[System, Settings]:
    """BCC at rs 1.31 with 2 repeats^3 atoms, and the shipped model as it is."""
    atoms = bulk("H", "bcc", a=(8 * np.pi / 3) ** (1 / 3) * 1.31 * Bohr, cubic=True) * repeats
    settings = resolve(
        options={"optimization_steps": 0, "sampling": {"walkers": walkers}} | options
    )
    return to_system(atoms, settings), settings


def in_turns(
    *functions: Callable[[], object], rounds: int = 8, compiles: bool = True
) -> np.ndarray:
    """Seconds (functions, rounds). Turns even out the machine's moods; a first may compile."""
    seconds = np.zeros((rounds + compiles, len(functions)))
    for turn, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jax.block_until_ready(functions[index]())
        seconds[turn, index] = time.perf_counter() - start
    return seconds[-rounds:].T


def milliseconds(seconds: np.ndarray, count: int) -> str:
    return f"{Estimate.of(1e3 * seconds / count)} ms"
