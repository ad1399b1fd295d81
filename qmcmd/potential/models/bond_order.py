"""How crowded the two ends of a pair are. Stored potentials rely on it: a change is a new format.

An atom has only so much to bond with, so a pair binds less when either end has other close
neighbours. As in a bond-order potential, a pair gets the weight

    w_ij = (z_i / 1.5)^(-1/2) (z_j / 1.5)^-1
    z_i = 1/2 + sum_k exp(1 - (r_ik / bond)^2) (1 - (r_ik / cutoff)^2)^2

Through z_j an atom feels its neighbours' neighbours, which polynomials of its own surroundings
express poorly. That tells a molecule from two atoms that pass each other.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import materialise, short_sum
from qmcmd.core.kernels.types import Array
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.io.atoms import bond_radii
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.graph import Graph, spread
from qmcmd.potential.models.radial import pair_sum

OWN_POWER, OTHER_POWER = 0.5, 1.0
EMPTY, USUAL = 0.5, 1.5  # z of a lone atom, and of one with a single bond


class BondOrder(NamedTuple):
    weights: Array  # w (M, K)
    sums: Array  # z (M,)
    gradients: Array  # dz_i / d vector (M, 3, K)

    @classmethod
    def of(cls, basis: Basis, graph: Graph, kinds: Array) -> "BondOrder":
        squares, radii = short_sum(graph.vectors**2), bond_radii(np.array(basis.elements))
        bonds = pair_sum(radii, kinds[:, None], spread(kinds, graph), squares)
        inside = jnp.maximum(1 - squares / basis.cutoff**2, 0)
        part = materialise(jnp.exp(1 - squares / bonds**2) * inside)
        sums = EMPTY + materialise(part * inside).sum(1)
        gradient = materialise(-2 * part * (inside / bonds**2 + 2 / basis.cutoff**2))
        own, other = (materialise((sums / USUAL) ** -power) for power in (OWN_POWER, OTHER_POWER))
        gradients = gradient[:, None] * graph.vectors.swapaxes(0, 1)
        return materialise(cls(own[:, None] * spread(other, graph), sums, gradients))

    def by_sum(self, on_centres: Array, on_others: Array) -> Array:
        """dE / dz, from dE / d log w summed on either end. Each is (M, S)."""
        return -(OWN_POWER * on_centres + OTHER_POWER * on_others) / self.sums[:, None]

    def derivatives(self, graph: Graph, on_centres: Array, on_others: Array) -> tuple[Array, Array]:
        """The forces (M, 3, S) and dE / d strain (6, S) that come of `by_sum`."""
        by_sum = materialise(self.by_sum(on_centres, on_others))
        forces = self.gradients @ materialise(spread(by_sum, graph) + by_sum[:, None])
        virials = (self.gradients @ materialise(graph.vectors.swapaxes(0, 1)).mT).reshape(-1, 9)
        return forces, UNIT_STRAINS.reshape(6, 9) @ (virials.T @ by_sum)
