"""Pair terms in reciprocal space, which reach past any cutoff.

The bands' energy counts the screening charge twice. That makes a long density wave far too cheap,
unless these terms take it out:

    E_t = sum_q exp(-2 (q / (width_t k_F))^2) |S(q)|^2 / atoms,  S(q) = sum_i exp(-i q . r_i)
"""

import numpy as np

from qmcmd.core.lattice import ISOTROPIC, UNIT_STRAINS, reciprocal

WIDTHS, LARGEST = np.array([0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.6, 2]), 4.0  # in k_F


def pair_terms(atoms):
    """Columns (1 + 3 M + 6, terms), as those of `design`."""
    count = len(atoms)
    fermi = np.cbrt(3 * np.pi**2 * count / atoms.get_volume())
    reach = (LARGEST * fermi * atoms.cell.lengths() / 2 / np.pi).astype(int)
    waves = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ reciprocal(atoms.cell.array)
    waves = waves[: len(waves) // 2]  # one of q and -q
    waves = waves[np.linalg.norm(waves, axis=1) < LARGEST * fermi]
    squares, rates = np.sum(waves**2, 1), 2 / (WIDTHS * fermi) ** 2
    shapes = 2 * np.exp(-np.outer(squares, rates)) / count
    phases = np.exp(-1j * atoms.positions @ waves.T)
    strengths, gradients = abs(phases.sum(0)) ** 2, -2 * (phases * phases.sum(0).conj()).imag
    forces = (gradients[:, None] * waves.T).reshape(3 * count, -1)
    shrinking = np.einsum("sab,qa,qb->sq", UNIT_STRAINS, waves, waves)
    shrinking -= np.outer(ISOTROPIC / 3, squares)  # k_F shrinks too
    by_strain = 2 * rates * (shrinking * strengths @ shapes)
    return np.vstack([strengths @ shapes, forces @ shapes, by_strain])
