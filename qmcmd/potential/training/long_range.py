"""Pair terms in reciprocal space, which reach past any cutoff.

The bands' energy counts the screening charge twice. That makes a long density wave far too cheap,
unless these terms take it out. For each pair of elements a, b and each width:

    E = sum_q exp(-2 (q / (width k))^2) Re S_a(q) S_b(q)* / atoms,      S(q) = sum_i exp(-i q . r_i)

k is the Fermi wave vector of one electron for each atom. Waves that are longer than any label's get
terms of their own, with the shape (1 - (q / end k)^2)^power up to that end.
"""

import itertools

import numpy as np
from ase import Atoms

from qmcmd.core import lattice
from qmcmd.core.lattice import ISOTROPIC, UNIT_STRAINS

WIDTHS, LARGEST = np.array([0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.6, 2]), 4.0  # in k
POWERS = np.array([2, 4])


def longest_wave(atoms: Atoms) -> float:
    """Its wave number, in k."""
    waves = lattice.reciprocal(atoms.cell.array)
    return np.linalg.norm(lattice.reduction(waves) @ waves, axis=1).min() / _fermi(atoms)


def pair_terms(atoms: Atoms, elements: tuple[int, ...]) -> np.ndarray:
    """Columns (1 + 3 M + 6, terms), as those of `design`."""
    waves, squares = _waves(atoms, LARGEST)
    shapes = np.exp(-2 * squares / WIDTHS**2)
    return _columns(atoms, elements, waves, shapes, -2 * shapes / WIDTHS**2)


def longer_terms(atoms: Atoms, elements: tuple[int, ...], end: float) -> np.ndarray:
    waves, squares = _waves(atoms, end)
    left = 1 - squares / end**2
    return _columns(atoms, elements, waves, left**POWERS, -POWERS * left ** (POWERS - 1) / end**2)


def _fermi(atoms: Atoms) -> float:
    return np.cbrt(3 * np.pi**2 * len(atoms) / atoms.get_volume())


def _waves(atoms: Atoms, end: float) -> tuple[np.ndarray, np.ndarray]:
    """One of each pair (Q, 3), and (q / k)^2 as (Q, 1)."""
    cell, fermi = lattice.reduction(atoms.cell.array) @ atoms.cell.array, _fermi(atoms)
    waves = np.reshape(lattice.half_sphere(cell, end * fermi), (-1, 3)) @ lattice.reciprocal(cell)
    return waves, np.sum(waves**2, 1, keepdims=True) / fermi**2


def _columns(
    atoms: Atoms,
    elements: tuple[int, ...],
    waves: np.ndarray,
    shapes: np.ndarray,
    slopes: np.ndarray,
) -> np.ndarray:
    """`slopes` (Q, terms) are the derivatives of the `shapes` in (q / k)^2."""
    count, squares = len(atoms), np.sum(waves**2, 1)
    shapes, slopes = 2 * shapes / count, 2 * slopes / (count * _fermi(atoms) ** 2)
    shrinking = np.einsum("sab,qa,qb->sq", UNIT_STRAINS, waves, waves)
    shrinking -= np.outer(ISOTROPIC / 3, squares)  # k shrinks too
    phases, columns = np.exp(-1j * atoms.positions @ waves.T), []
    for pair in itertools.combinations_with_replacement(elements, 2):
        a, b = (phases * (atoms.numbers == element)[:, None] for element in pair)
        strengths = (a.sum(0) * b.sum(0).conj()).real
        pushes = -(a * b.sum(0).conj() + b * a.sum(0).conj()).imag
        forces = (pushes[:, None] * waves.T).reshape(3 * count, len(waves)) @ shapes
        by_strain = -2 * shrinking * strengths @ slopes
        columns.append(np.vstack([strengths @ shapes, forces, by_strain]))
    return np.hstack(columns)
