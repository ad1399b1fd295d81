"""The bond order of a pair. Stored potentials rely on it: a change is a new format.

As in the potentials of Abell and Tersoff, a pair binds less when either end has a high
coordination z. It gets the weight

    w_ij = (z_i / 1.5)^(-1/2) (z_j / 1.5)^-1
    z_i = 1/2 + sum_k exp(1 - (r_ik / bond)^2) (1 - (r_ik / cutoff)^2)^2

Through z_j an atom feels its neighbours' neighbours, which polynomials of its own neighbourhood
express poorly. That tells a molecule from two atoms that pass each other.
"""

import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import materialise, short_sum
from qmcmd.core.kernels.types import Array
from qmcmd.io.atoms import bond_radii
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.graph import Graph, spread
from qmcmd.potential.models.radial import pair_sum

OWN_POWER, OTHER_POWER = 0.5, 1.0
EMPTY, USUAL = 0.5, 1.5  # z of a lone atom, and of one with a single bond


def coordinations(basis: Basis, species: Array, edges: Graph) -> Array:
    """z (M,)."""
    squares, radii = short_sum(edges.vectors**2), bond_radii(np.array(basis.elements))
    bonds = pair_sum(radii, species[:, None], spread(species, edges), squares)
    inside = jnp.maximum(1 - squares / basis.cutoff**2, 0)
    return EMPTY + materialise(materialise(jnp.exp(1 - squares / bonds**2)) * inside**2).sum(1)


def pair_weights(basis: Basis, species: Array, edges: Graph) -> Array:
    """w (M, K)."""
    z = coordinations(basis, species, edges)[:, None] / USUAL
    own, other = materialise((z**-OWN_POWER, z**-OTHER_POWER))
    return own * spread(other, edges)[..., 0]
