"""The twists of a calculation."""

import itertools
import math

import numpy as np

from qmcmd.core import lattice
from qmcmd.hamiltonian.system import System

TWISTS_PER_STEP = 4


def twist_grid(
    system: System, basis: np.ndarray, grid: tuple[int, int, int], opposite: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Twists (T, 2, 3) of the two spins, as fractions for `basis @ cell`, and weights (T,).

    The Monkhorst-Pack grid is shifted by the system's twist and folded into the first Brillouin
    zone. k and -k have the same energy, forces and stress, so one stands for both.
    """
    if system.cell is None:
        return np.zeros((1, 2, 3)), np.ones(1)
    axes = [(2 * np.arange(count) + 1 - count) / (2 * count) for count in grid]
    fractions = (np.array(list(itertools.product(*axes))) + system.twist) @ basis.T
    folded = [max(_fold(point), _fold(-point)) for point in fractions]
    distinct, counts = np.unique(folded, axis=0, return_counts=True)
    reciprocal = lattice.reciprocal(basis @ system.cell)
    shortest = lattice.minimum_image(distinct @ reciprocal, reciprocal) @ np.linalg.inv(reciprocal)
    up = distinct + np.round(shortest - distinct)
    return np.stack([up, -up if opposite else up], axis=1), counts / counts.sum()


def in_turn(count: int, turn: int) -> list[int]:
    """The twists whose turn it is. Successive turns go through all, in strides across the grid."""
    at_once = min(TWISTS_PER_STEP, count)
    stride = next(n for n in itertools.count(round(0.38 * count)) if math.gcd(n, count) == 1)
    return [(turn * at_once + index) * stride % count for index in range(at_once)]


def _fold(point: np.ndarray) -> tuple[float, ...]:
    """Into (-1/2, 1/2], and rounded, so that equal twists compare equal."""
    return tuple((point - np.ceil(np.round(point, 10) - 0.5)).round(10) + 0.0)
