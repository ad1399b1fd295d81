"""Bonds, vacuum and soundness of a structure, from its nuclei alone."""

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from scipy.spatial import KDTree

from qmcmd.core import lattice, units
from qmcmd.core.neighbours import pairs
from qmcmd.errors import InputError

LONGEST_BOND = 1.35  # bond lengths
THINNEST_CELL = 0.5  # bohr
CLOSEST = 0.05  # Å
DENSEST = 20.0  # atoms / Å^3
MOST_ATOMS = 1_000_000  # of a potential
VACUUM = 30.0  # Å
LARGEST_HOLLOW = 5.5  # bohr from any nucleus; solid argon and hydrogen at no pressure stay below
HYDROGEN_RADIUS = 0.37  # Å, half the bond of H2; the tabulated one is for bonds to other elements


def bond_radii(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers == 1, HYDROGEN_RADIUS, covalent_radii[numbers])


def molecular_bonds(atoms: Atoms) -> np.ndarray | None:
    """(M, M) of molecules; None if the bonds run through the cell, as those of a slab do."""
    radii = LONGEST_BOND * bond_radii(atoms.numbers)
    first, second, shifts = neighbor_list("ijS", atoms, radii)
    # In a molecule, whole shifts of the atoms bring every bond inside the cell.
    ends = np.eye(len(atoms))[first] - np.eye(len(atoms))[second]
    if shifts.any() and not np.allclose(ends @ np.linalg.lstsq(ends, shifts)[0], shifts):
        return None
    bonds = np.zeros((len(atoms),) * 2, bool)
    bonds[first, second] = True
    return bonds


def with_vacuum(atoms: Atoms) -> Atoms:
    """A slab or a wire as a cell in which no potential reaches its images; any other as it is."""
    if atoms.pbc.all() or not atoms.pbc.any():
        return atoms
    padded = atoms.copy()
    cell = Cell(atoms.cell.array * atoms.pbc[:, None]).complete().array
    cell[~atoms.pbc] *= np.ptp(atoms.positions @ cell[~atoms.pbc].T, axis=0)[:, None] + VACUUM
    padded.cell, padded.pbc = cell, True
    return padded


def check_geometry(atoms: Atoms) -> None:
    """What a potential needs of a structure."""
    if not len(atoms):
        raise InputError("The structure has no atoms.")
    if len(atoms) > MOST_ATOMS:
        raise InputError(f"{len(atoms):,} atoms are past a potential's limit of {MOST_ATOMS:,}.")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise InputError("There is a NaN or an infinity in the positions or the cell.")
    if np.linalg.matrix_rank(atoms.cell.array * atoms.pbc[:, None]) < atoms.pbc.sum():
        raise InputError("The cell has no volume: its vectors are zero or lie in one plane.")
    cell = with_vacuum(atoms).cell.array
    if atoms.pbc.any() and (
        lattice.volume(cell) * DENSEST < len(atoms)
        or lattice.widths(lattice.reduction(cell) @ cell).min() < THINNEST_CELL * units.LENGTH / 10
    ):
        raise InputError("The cell is far too small or too thin for its atoms. Check its vectors.")
    if len((close := pairs(atoms, CLOSEST)).centres):
        raise InputError(
            f"Atoms {close.centres[0]} and {close.others[0]} (counted from 0) lie on top of each "
            "other. Remove the duplicate."
        )


def has_vacuum(positions: np.ndarray, cell: np.ndarray) -> bool:
    """Whether the cell is a box around a molecule, a wire or a slab. In bohr."""
    cell = lattice.reduction(cell) @ cell
    nuclei = lattice.wrap(positions, cell) + (lattice.NEARBY @ cell)[:, None]
    probes = lattice.monkhorst_pack((15, 15, 15)) % 1 @ cell + positions[0]
    distances, _ = KDTree(nuclei.reshape(-1, 3)).query(lattice.wrap(probes, cell))
    return bool(distances.max() > LARGEST_HOLLOW)


def is_condensed(atoms: Atoms) -> bool:
    """Whether it is a solid or a liquid, and not a molecule, a box around one, or a slab."""
    cell, positions = atoms.cell.array / units.LENGTH, atoms.positions / units.LENGTH
    is_sound = np.isfinite([*cell, *positions]).all() and lattice.volume(cell) > 1e-8
    return bool(len(atoms) and atoms.pbc.all() and is_sound and not has_vacuum(positions, cell))
