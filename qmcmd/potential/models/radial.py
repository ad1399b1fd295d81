"""The functions of a pair. Stored potentials rely on them: a change is a new format.

As in the bond-order potentials of Abell and Tersoff, a pair binds less when either end has a high
coordination z. It gets the weight

    w_ij = (z_i / 1.5)^(-1/2) (z_j / 1.5)^-1
    z_i = 1/2 + sum_k exp(1 - (r_ik / bond)^2) (1 - (r_ik / cutoff)^2)^2

Through z_j an atom feels its neighbours' neighbours, which polynomials of its own neighbourhood
express poorly. That tells a molecule from two atoms that pass each other.
"""

import jax.numpy as jnp
import numpy as np
from ase.units import Bohr, Hartree

from qmcmd.core.kernels.arrays import materialise, short_sum
from qmcmd.core.kernels.types import Array
from qmcmd.io.geometry import bond_radii
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.graph import Graph, neighbours_species, spread

# Weights and rates of the universal screening function (Ziegler, Biersack and Littmark, 1985).
SCREENING = (0.18175, 3.1998), (0.50986, 0.94229), (0.28022, 0.4029), (0.02817, 0.20162)
CORE_REACH, SCALE = 1.4, 2.4  # bond lengths
OWN_POWER, OTHER_POWER = 0.5, 1.0
EMPTY, USUAL = 0.5, 1.5  # z of a lone atom, and of one with a single bond


def channels(basis: Basis, kind: Array, kinds: Array, distance: Array, weights: Array) -> Array:
    """R_c (M, channels, K): faded Chebyshev polynomials of a variable that resolves bonds best.

    They end flat at r = 0, so the repulsion wins there whatever the weights.
    """
    scale = SCALE * pair_sum(bond_radii(np.array(basis.elements)), kind, kinds, distance)
    near, far = (1 / (1 + (r / scale) ** 2) for r in (distance, basis.cutoff))
    closeness = (near - far) / (1 - far)
    fade = jnp.maximum(1 - (distance / basis.cutoff) ** 2, 0) ** 2 * near
    fade, x = materialise((fade, 1 - closeness**2 * (6 - 4 * closeness)))
    functions, count = [fade, fade * x], len(basis.elements)
    while 2 * len(functions) * count <= basis.channels[-1]:
        functions.append(2 * x * functions[-1] - functions[-2])
    if count > 1:
        functions = [each * (kinds == other) for each in functions for other in range(count)]
    return jnp.stack([functions[c // 2] * (weights if c % 2 else 1) for c in basis.channels], 1)


def repulsion(basis: Basis, kind: Array, kinds: Array, distance: Array) -> Array:
    """A screened Coulomb core, in eV, which fades out a little past a bond's length."""
    numbers = np.array(basis.elements)
    rate = pair_sum(numbers**0.23, kind, kinds, distance) / (0.8854 * Bohr)
    screening = sum(weight * jnp.exp(-decay * rate * distance) for weight, decay in SCREENING)
    reach = jnp.minimum(
        CORE_REACH * pair_sum(bond_radii(numbers), kind, kinds, distance), basis.cutoff
    )
    fade = jnp.maximum(1 - (distance / reach) ** 2, 0) ** 3
    charges = jnp.exp(pair_sum(np.log(numbers), kind, kinds, distance))
    return Hartree * Bohr * charges / distance * screening * fade


def pair_sum(by_element: np.ndarray, kind: Array, kinds: Array, like: Array) -> Array:
    values = jnp.asarray(by_element, like.dtype)
    return 2 * values[0] if len(values) == 1 else values[kind] + values[kinds]


def pair_weights(basis: Basis, species: Array, edges: Graph) -> Array:
    """w (M, K)."""
    squares, radii = short_sum(edges.vectors**2), bond_radii(np.array(basis.elements))
    bonds = pair_sum(radii, species[:, None], neighbours_species(species, edges), squares)
    inside = jnp.maximum(1 - squares / basis.cutoff**2, 0)
    parts = materialise(materialise(jnp.exp(1 - squares / bonds**2)) * inside**2)
    z = (EMPTY + parts.sum(1, keepdims=True)) / USUAL
    own, other = materialise((z**-OWN_POWER, z**-OTHER_POWER))
    return own * spread(other, edges)[..., 0]
