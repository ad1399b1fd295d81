"""Each atom's neighbours, at a cost that is linear in the atoms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.spatial import cKDTree

from qmcmd.core import lattice, units
from qmcmd.errors import InputError
from qmcmd.inputs.atoms import THINNEST_CELL, check_periodicity

CLOSEST = 0.05  # Å
DENSEST = 20.0  # atoms / Å^3
GROUP = 32  # atoms whose arrays fit a core's cache
SLOTS = 16  # the neighbours' axis is a multiple of this, so that few shapes are compiled


class Pairs(NamedTuple):
    """In both directions, and with every periodic image."""

    centres: np.ndarray  # (n,) indices of atoms, ascending
    others: np.ndarray  # (n,)
    vectors: np.ndarray  # (3, n) from the centre to the other


class Group(NamedTuple):
    """Up to GROUP atoms of one element. An empty slot holds atom 0, past the cutoff."""

    kind: int  # the element's place in the basis
    kinds: np.ndarray  # (GROUP, K) of the neighbours
    vectors: np.ndarray  # (3, GROUP, K)
    centres: np.ndarray  # (n,)
    others: np.ndarray  # (GROUP, K)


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


def pairs(atoms: Atoms, cutoff: float) -> Pairs:
    points, owners = _with_images(atoms, cutoff)
    inner, outer = (cKDTree(each, balanced_tree=False) for each in (points[: len(atoms)], points))
    found = inner.sparse_distance_matrix(outer, cutoff, output_type="ndarray")
    distinct = np.flatnonzero(found["i"] != found["j"])
    # Short integers are sorted by counting.
    keys = found["i"][distinct].astype(np.min_scalar_type(len(atoms)))
    order = distinct[np.argsort(keys, kind="stable")]
    centres, images, columns = found["i"][order], found["j"][order], points.T.copy()
    return Pairs(centres, owners[images], columns.take(images, 1) - columns.take(centres, 1))


def groups(atoms: Atoms, kinds: np.ndarray, cutoff: float) -> Iterator[Group]:
    found, count = pairs(atoms, cutoff), len(atoms)
    sizes = np.bincount(found.centres, minlength=count)
    slots = np.arange(SLOTS * (sizes.max() // SLOTS + 1))
    # Index -1 is the empty slot, and the row of empty slots that fills up a group.
    places = np.where(slots < sizes[:, None], (np.cumsum(sizes) - sizes)[:, None] + slots, -1)
    places = np.vstack([places, np.full(len(slots), -1)])
    others = np.append(found.others, 0)
    vectors = np.column_stack([found.vectors, np.full(3, cutoff)])
    for kind in np.unique(kinds).tolist():
        members = np.flatnonzero(kinds == kind)
        for start in range(0, len(members), GROUP):
            centres = members[start : start + GROUP]
            rows = places[np.append(centres, np.full(GROUP - len(centres), -1))]
            yield Group(kind, kinds[others[rows]], vectors.take(rows, 1), centres, others[rows])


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
