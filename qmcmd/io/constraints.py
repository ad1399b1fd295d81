"""What ASE's constraints hold."""

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixCom, FixedLine, FixedPlane, FixScaled

PER_ATOM_CONSTRAINTS = FixAtoms, FixCartesian, FixScaled, FixedLine, FixedPlane


def atom_projectors(atoms: Atoms) -> np.ndarray:
    """(M, 3, 3): what the constraints on single atoms leave of a force along each axis."""
    forces = np.ones((3, len(atoms), 1)) * np.eye(3)[:, None]
    for constraint in atoms.constraints:
        if isinstance(constraint, PER_ATOM_CONSTRAINTS):
            for force in forces:
                constraint.adjust_forces(atoms, force)
    return forces.swapaxes(0, 1)


def free_axes(atoms: Atoms) -> np.ndarray:
    """(M, 3): false where a constraint holds an atom along a Cartesian axis."""
    return np.abs(atom_projectors(atoms)).max(2) > 1e-9


def has_bond_constraints(atoms: Atoms) -> bool:
    """Whether rigid constraints between atoms exert forces that the stress lacks."""
    return any(
        not isinstance(each, (*PER_ATOM_CONSTRAINTS, FixCom)) and each.get_removed_dof(atoms)
        for each in atoms.constraints
        if not hasattr(each, "adjust_potential_energy")
    )
