"""A potential on ranks that each own a part of one cell.

Ghosts are the other ranks' atoms within one cutoff. Their features are fetched between the layers,
and their derivatives sent back, from inside the kernels. Each exchange needs the result of the one
before, so all ranks make them in the same order.
"""

import math
from typing import Any

import jax
import numpy as np
from ase import Atoms
from jax.experimental.buffer_callback import buffer_callback

from qmcmd.core import lattice
from qmcmd.core.kernels.types import Array
from qmcmd.core.neighbours import NeighbourList, pairs
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.graph import GROUP, Neighbourhood

SPARE = 1.02, 1.15  # of rows and of ghosts, so that atoms can change ranks under the same kernels


@jax.tree_util.register_static
class Halo:
    def __init__(self, communicator: Any) -> None:
        """Of mpi4py; or None for a single rank."""
        self._communicator = communicator
        self._sent: list[np.ndarray] = []  # the rows that are ghosts of each rank
        self._ends = np.zeros(1, int)  # of each rank's ghosts here
        self._rows, self._slots, self._ghosts = GROUP, 0, 0

    def _exchange(self, values: list[np.ndarray]) -> list[np.ndarray]:
        return self._communicator.alltoall(values) if self._communicator else values

    def neighbourhood(
        self, atoms: Atoms, starts: np.ndarray, rank: int, basis: Basis
    ) -> Neighbourhood:
        """Rank r owns the `atoms` from starts[r] to starts[r + 1]."""
        kinds, (first, last) = np.searchsorted(basis.elements, atoms.numbers), starts[rank:][:2]
        near = np.r_[np.arange(first, last), _nearby(atoms, first, last, basis.cutoff)]
        part = Atoms(positions=atoms.positions[near], cell=atoms.cell, pbc=atoms.pbc)
        centres, others, vectors = pairs(part, basis.cutoff)
        ghosts, count = near[last - first :], np.searchsorted(centres, last - first)
        found = NeighbourList(centres[:count], others[:count], vectors[:, :count])
        if (needed := last - first + GROUP * (len(basis.elements) - 1)) > self._rows:
            spare = SPARE[0] if self._communicator else 1
            self._rows = GROUP * math.ceil(spare * needed / GROUP)
        if len(ghosts) > self._ghosts:
            self._ghosts = math.ceil(SPARE[1] * len(ghosts)) + GROUP
        least = self._rows, self._slots
        around = Neighbourhood.of_pairs(found, kinds[first:last], basis.cutoff, least, self._ghosts)
        self._slots, self._ends = around.graph.others.shape[1], np.searchsorted(ghosts, starts[1:])
        asked = self._exchange(np.split(ghosts, self._ends)[:-1])
        self._sent = [around.rows[indices - first] for indices in asked]
        species = np.pad(kinds[ghosts], (0, self._ghosts - len(ghosts))).astype(np.int32)
        return around._replace(graph=around.graph._replace(ghost_species=species, halo=self))

    def extended(self, by_row: Array, length: int) -> Array:
        """(M, n) with the ghosts' rows after it."""

        def fetch(values: np.ndarray) -> np.ndarray:
            joined = np.concatenate([values, *self._exchange([values[r] for r in self._sent])])
            return np.pad(joined, [(0, length - len(joined)), (0, 0)])

        return self._called(fetch, by_row, length)

    def folded(self, sums: Array, length: int) -> Array:
        """The transpose of `extended`."""

        def send_back(values: np.ndarray) -> np.ndarray:
            own, parts = values[:length].copy(), np.split(values[length:], self._ends)[:-1]
            for rows, part in zip(self._sent, self._exchange(parts), strict=True):
                own[rows] += part
            return own

        return self._called(send_back, sums, length)

    def _called(self, function: Any, rows: Array, length: int) -> Array:
        if not self._communicator:
            return rows
        shape = jax.ShapeDtypeStruct((length, rows.shape[1]), rows.dtype)
        if jax.default_backend() != "cpu":
            return jax.pure_callback(
                lambda values: function(np.asarray(values)), shape, rows, vmap_method="sequential"
            )

        # `pure_callback` leaves a large array's copy to a second thread, which a rank lacks.
        def fill(_: Any, result: Any, values: Any) -> None:
            np.asarray(result)[...] = function(np.asarray(values))

        return buffer_callback(fill, shape, vmap_method="sequential")(rows)


def _nearby(atoms: Atoms, first: int, last: int, cutoff: float) -> np.ndarray:
    """The other atoms in the box of fractional coordinates about those, widened by the cutoff."""
    if first == last:
        return np.zeros(0, int)
    cell = atoms.cell.complete().array
    fractions = atoms.positions @ np.linalg.inv(cell)
    lowest, highest = fractions[first:last].min(0), fractions[first:last].max(0)
    apart = fractions - (lowest + highest) / 2
    apart -= atoms.pbc * apart.round()
    is_near = np.all(abs(apart) <= (highest - lowest) / 2 + cutoff / lattice.widths(cell), axis=1)
    is_near[first:last] = False
    return np.flatnonzero(is_near)
