"""Pair terms in reciprocal space, which reach past any cutoff.

The bands' energy counts the screening charge twice. That makes a long density wave far too cheap,
unless these terms take it out. For each pair of elements a, b and each width:

    E = sum_q exp(-2 (q / (width k))^2) Re S_a(q) S_b(q)* / atoms,      S(q) = sum_i exp(-i q . r_i)

k is the Fermi wave vector of one electron for each atom.
"""

import itertools

import numpy as np
from ase import Atoms

from qmcmd.core import lattice
from qmcmd.core.lattice import ISOTROPIC, UNIT_STRAINS

WIDTHS, LARGEST = np.array([0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.6, 2]), 4.0  # in k


def pair_terms(atoms: Atoms, elements: tuple[int, ...]) -> np.ndarray:
    """Columns (1 + 3 M + 6, terms), as those of `design`."""
    count, cell = len(atoms), lattice.reduction(atoms.cell.array) @ atoms.cell.array
    fermi = np.cbrt(3 * np.pi**2 * count / atoms.get_volume())
    waves = np.reshape(lattice.half_sphere(cell, LARGEST * fermi), (-1, 3)) @ lattice.reciprocal(
        cell
    )
    squares, rates = np.sum(waves**2, 1), 2 / (WIDTHS * fermi) ** 2
    shapes = 2 * np.exp(-np.outer(squares, rates)) / count
    shrinking = np.einsum("sab,qa,qb->sq", UNIT_STRAINS, waves, waves)
    shrinking -= np.outer(ISOTROPIC / 3, squares)  # k shrinks too
    phases, columns = np.exp(-1j * atoms.positions @ waves.T), []
    for pair in itertools.combinations_with_replacement(elements, 2):
        a, b = (phases * (atoms.numbers == element)[:, None] for element in pair)
        strengths = (a.sum(0) * b.sum(0).conj()).real
        pushes = -(a * b.sum(0).conj() + b * a.sum(0).conj()).imag
        forces = (pushes[:, None] * waves.T).reshape(3 * count, -1) @ shapes
        by_strain = 2 * rates * (shrinking * strengths @ shapes)
        columns.append(np.vstack([strengths @ shapes, forces, by_strain]))
    return np.hstack(columns)
