"""Each atom's neighbours, at a cost that is linear in the atoms."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from qmcmd.core import lattice, units
from qmcmd.errors import InputError
from qmcmd.io.atoms import THINNEST_CELL, check_periodicity

CLOSEST = 0.05  # Å
DENSEST = 20.0  # atoms / Å^3
FEW_DISTANCES = 2**18  # so many cost less to try than two trees do to build


class NeighbourList(NamedTuple):
    """In both directions, and with every periodic image."""

    centres: np.ndarray  # (n,) indices of atoms, ascending
    others: np.ndarray  # (n,)
    vectors: np.ndarray  # (3, n) from the centre to the other


def check_geometry(atoms: Atoms) -> None:
    """What a potential needs of a structure. It has no limit of size."""
    check_periodicity(atoms)
    if not len(atoms):
        raise InputError("The structure has no atoms.")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise InputError("There is a NaN or an infinity in the positions or the cell.")
    if atoms.pbc.any() and (
        lattice.volume(atoms.cell.array) * DENSEST < len(atoms)
        or lattice.widths(atoms.cell.array).min() < THINNEST_CELL * units.LENGTH / 10
    ):
        raise InputError("The cell is far too small or too thin for its atoms. Check its vectors.")
    if len((close := pairs(atoms, CLOSEST)).centres):
        raise InputError(
            f"Atoms {close.centres[0]} and {close.others[0]} (counted from 0) lie on top of each "
            "other. Remove the duplicate."
        )


def pairs(atoms: Atoms, cutoff: float) -> NeighbourList:
    points, owners = _with_images(atoms, cutoff)
    search = _try_all if len(atoms) * len(points) < FEW_DISTANCES else _search_trees
    (centres, images), columns = search(points, len(atoms), cutoff), points.T.copy()
    return NeighbourList(
        centres, owners[images], columns.take(images, 1) - columns.take(centres, 1)
    )


def _try_all(points: np.ndarray, count: int, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Each of the first `count` points, ascending, with each other one within the cutoff."""
    is_near = cdist(points[:count], points, "sqeuclidean") <= cutoff**2
    np.fill_diagonal(is_near, False)
    return np.divmod(np.flatnonzero(is_near), len(points))


def _search_trees(points: np.ndarray, count: int, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    inner, outer = (cKDTree(each, balanced_tree=False) for each in (points[:count], points))
    found = inner.sparse_distance_matrix(outer, cutoff, output_type="ndarray")
    distinct = np.flatnonzero(found["i"] != found["j"])
    keys = found["i"][distinct].astype(np.min_scalar_type(count))  # short ones sort by counting
    order = distinct[np.argsort(keys, kind="stable")]
    return found["i"][order], found["j"][order]


def _with_images(atoms: Atoms, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """The atoms, wrapped, then their images near the cell; and the atom that each point is."""
    owners = np.arange(len(atoms))
    if not atoms.pbc.any():
        return atoms.positions, owners
    inverse = np.linalg.inv(atoms.cell.array)
    fractions = atoms.positions @ inverse % 1
    for axis, margin in enumerate(cutoff * np.linalg.norm(inverse, axis=0)):
        shifts = np.array(sorted(range(-int(margin) - 1, int(margin) + 2), key=abs))
        shift, point = np.nonzero(abs(fractions[:, axis] + shifts[:, None] - 0.5) <= 0.5 + margin)
        fractions, owners = fractions[point], owners[point]
        fractions[:, axis] += shifts[shift]
    return fractions @ atoms.cell.array, owners
