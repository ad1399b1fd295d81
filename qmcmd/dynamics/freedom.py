"""The directions in which atoms and cell can usefully move."""

import numpy as np
import scipy.linalg
from ase import Atoms

from qmcmd.core.lattice import UNIT_STRAINS


def constraint_projector(atoms: Atoms) -> np.ndarray:
    """The matrix (3 M, 3 M) that takes from a force what the constraints absorb."""
    columns = np.eye(3 * len(atoms))
    for constraint in atoms.constraints:
        if not hasattr(constraint, "adjust_potential_energy"):  # a spring absorbs nothing
            for column in columns:
                constraint.adjust_forces(atoms, column.reshape(-1, 3))
    return columns.T


def free_coordinates(atoms: Atoms) -> int:
    return round(np.trace(constraint_projector(atoms))) if atoms.constraints else 3 * len(atoms)


def rigid_moves(atoms: Atoms) -> np.ndarray:
    """Orthonormal columns for the translations, and for a molecule's rotations."""
    rigid = [np.tile(axis, len(atoms)) for axis in np.eye(3)]
    if not atoms.pbc.any():
        centred = atoms.positions - atoms.positions.mean(0)
        rigid += [np.cross(axis, centred).ravel() for axis in np.eye(3)]
    return scipy.linalg.orth(np.transpose(rigid), rcond=1e-6)


def free_directions(atoms: Atoms, with_cell: bool, with_rigid: bool) -> np.ndarray:
    """Orthonormal columns for the allowed moves. Along rigid ones, noise would only wander.

    With the cell, nine rows for the strain follow those of the atoms.
    """
    free = scipy.linalg.orth(constraint_projector(atoms), rcond=1e-6)
    if not with_rigid:
        overlaps = free.T @ rigid_moves(atoms)
        rigidity, directions = np.linalg.eigh(overlaps @ overlaps.T)
        free = free @ directions[:, rigidity < 1 - 1e-9]
    if not with_cell:
        return free
    return scipy.linalg.block_diag(free, scipy.linalg.orth(UNIT_STRAINS.reshape(6, 9).T))
