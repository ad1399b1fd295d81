"""The twists of a calculation."""

import itertools
import math

import numpy as np

from qmcmd.core import lattice
from qmcmd.core.lattice import Triple
from qmcmd.core.system import System
from qmcmd.qmc.hamiltonian.symmetry import Symmetry
from qmcmd.settings import TwistSettings, VMCSettings

TWISTS_PER_STEP = 4
Twists = tuple[np.ndarray, np.ndarray]  # (T, 2, 3) of the two spins, and weights (T,)


def symmetry_of(system: System, settings: TwistSettings) -> Symmetry | None:
    """Found anew at each geometry, so that none is kept by force."""
    return Symmetry.of(system) if settings.bulk and settings.symmetry else None


def twists_for(
    system: System, basis: np.ndarray, first_cell: np.ndarray | None, settings: VMCSettings
) -> Twists:
    """Those that the settings ask for, where `system` is in the reduced cell `basis @ cell`.

    An automatic grid is that of the run's first cell, so that a strain does not change it.
    """
    if first_cell is None:
        return np.zeros((1, 2, 3)), np.ones(1)
    points = lattice.monkhorst_pack(grid_of(system, first_cell, settings))
    is_reduced = settings.grid == "auto"
    points = points + system.twist @ basis.T if is_reduced else (points + system.twist) @ basis.T
    return distinct(points, system, symmetry_of(system, settings), settings.opposite_twist)


def grid_of(system: System, first_cell: np.ndarray, settings: VMCSettings) -> Triple:
    least = settings.sampling.twist_span / system.electrons
    return even_grid(first_cell, least) if settings.grid == "auto" else settings.grid


def even_grid(cell: np.ndarray, least: float) -> Triple:
    """At least so many twists, about equally spaced. Even counts avoid the shells of Gamma."""
    length = (least * lattice.volume(cell)) ** (1 / 3)
    a, b, c = (2 * np.ceil(length / lattice.widths(cell) / 2)).astype(int).tolist()
    return a, b, c


def distinct(
    points: np.ndarray, system: System, symmetry: Symmetry | None, opposite: bool
) -> Twists:
    """One for each set of equivalent points (n, 3), folded into the first Brillouin zone.

    k and -k have the same energy, forces and stress. A rotation of the crystal turns the last two.
    """
    assert system.cell is not None
    rotations = np.eye(3)[None] if symmetry is None else np.unique(symmetry.rotations, axis=0)
    folded = _last_image(points, np.eye(3)[None])
    _, first, counts = np.unique(
        _last_image(points, rotations), axis=0, return_index=True, return_counts=True
    )
    chosen, reciprocal = folded[first], lattice.reciprocal(system.cell)
    shortest = lattice.minimum_image(chosen @ reciprocal, reciprocal) @ np.linalg.inv(reciprocal)
    up = chosen + np.round(shortest - chosen)
    return np.stack([up, -up if opposite else up], axis=1), counts / counts.sum()


def in_turn(count: int, turn: int) -> list[int]:
    """The twists whose turn it is. Successive turns go through all, in strides across the grid."""
    at_once = min(TWISTS_PER_STEP, count)
    stride = next(n for n in itertools.count(round(0.38 * count)) if math.gcd(n, count) == 1)
    return [(turn * at_once + index) * stride % count for index in range(at_once)]


def _last_image(points: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """In sorted order, among +-k R. They are folded into (-1/2, 1/2] and rounded, to compare."""
    images = points @ np.concatenate([rotations, -rotations])
    images = (images - np.ceil(np.round(images, 10) - 0.5)).round(10) + 0.0
    return images[np.lexsort(images.T[::-1])[:, -1], np.arange(len(points))]
