"""Each atom's neighbours, at a cost that is linear in the atoms."""

from typing import NamedTuple

import numpy as np
import vesin
from ase import Atoms


class NeighbourList(NamedTuple):
    """In both directions, and with every periodic image."""

    centres: np.ndarray  # (n,) indices of atoms, ascending
    others: np.ndarray  # (n,)
    vectors: np.ndarray  # (3, n) from the centre to the other


def pairs(atoms: Atoms, cutoff: float) -> NeighbourList:
    search = vesin.NeighborList(cutoff=cutoff, full_list=True, sorted=True, n_threads=1)
    centres, others, vectors = search.compute(atoms.positions, atoms.cell.array, atoms.pbc, "ijD")
    return NeighbourList(centres.astype(int), others.astype(int), vectors.T)
