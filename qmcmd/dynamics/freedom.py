"""The degrees of freedom of the atoms, and the directions in which atoms and cell can move."""

import numpy as np
import scipy.linalg
from ase import Atoms, units

from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.io.constraints import PER_ATOM_CONSTRAINTS, atom_projectors


class DegreesOfFreedom:
    """The one count behind temperature, pressure and barostat, in O(atoms).

    Without a thermostat, the total momentum and a molecule's angular momentum are conserved
    wherever the constraints allow that motion. It then holds no heat, and is not counted.
    """

    def __init__(self, atoms: Atoms, has_thermostat: bool) -> None:
        self._atoms = atoms = atoms.copy()
        self._has_thermostat = has_thermostat
        others = [c for c in _rigid_constraints(atoms) if not isinstance(c, PER_ATOM_CONSTRAINTS)]
        # Constraints on single atoms may overlap, so they are counted together.
        allowed = round(np.einsum("iaa->", atom_projectors(atoms)))
        allowed -= sum(constraint.get_removed_dof(atoms) for constraint in others)
        self._drifts = conserved_motions(atoms)
        self.count: int = allowed - (0 if has_thermostat else self._drifts.shape[1])

    def kinetic_energy(self, positions: np.ndarray, momenta: np.ndarray) -> float:
        """Of these degrees of freedom, in eV."""
        scaled = (momenta / np.sqrt(self._atoms.get_masses())[:, None]).ravel()
        if self._has_thermostat:
            return float(scaled @ scaled) / 2
        self._atoms.positions = positions
        drifts = self._drifts if self._atoms.pbc.any() else conserved_motions(self._atoms)
        return float(np.sum((scaled - drifts @ (scaled @ drifts)) ** 2)) / 2

    def temperature(self, positions: np.ndarray, momenta: np.ndarray) -> float:
        """In K."""
        return 2 * self.kinetic_energy(positions, momenta) / max(self.count, 1) / units.kB


def conserved_motions(atoms: Atoms) -> np.ndarray:
    """The rigid moves that the constraints allow: orthonormal columns (3 M, n), mass-weighted."""
    masses = np.repeat(atoms.get_masses(), 3)[:, None]
    momenta = masses * rigid_moves(atoms)
    absorbed = momenta - _constrained(atoms, momenta)
    squares, mixtures = np.linalg.eigh(absorbed.T @ absorbed)
    return np.linalg.qr(momenta @ mixtures[:, squares < 1e-10] / np.sqrt(masses))[0]


def _rigid_constraints(atoms: Atoms) -> list:
    """Springs take no freedom away."""
    return [each for each in atoms.constraints if not hasattr(each, "adjust_potential_energy")]


def _constrained(atoms: Atoms, columns: np.ndarray) -> np.ndarray:
    """Forces or momenta (3 M, n), less what the constraints absorb."""
    rows = columns.T.copy()
    for constraint in _rigid_constraints(atoms):
        for row in rows:
            constraint.adjust_forces(atoms, row.reshape(-1, 3))
    return rows.T


def constraint_projector(atoms: Atoms) -> np.ndarray:
    """The matrix (3 M, 3 M) that takes from a force what the constraints absorb."""
    return _constrained(atoms, np.eye(3 * len(atoms)))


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
