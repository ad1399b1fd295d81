"""The functions of a pair's distance. Stored potentials rely on them: a change is a new format."""

import jax.numpy as jnp
import numpy as np
from ase.units import Bohr, Hartree

from qmcmd.core.kernels.arrays import materialise
from qmcmd.core.kernels.types import Array
from qmcmd.io.atoms import bond_radii
from qmcmd.potential.models.basis import Basis

# Shares and decay rates of the universal screening function (Ziegler, Biersack and Littmark, 1985).
SCREENING = (0.18175, 3.1998), (0.50986, 0.94229), (0.28022, 0.4029), (0.02817, 0.20162)
CORE_REACH, SCALE = 1.4, 2.4  # bond lengths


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
    screening = sum(share * jnp.exp(-decay * rate * distance) for share, decay in SCREENING)
    reach = jnp.minimum(
        CORE_REACH * pair_sum(bond_radii(numbers), kind, kinds, distance), basis.cutoff
    )
    fade = jnp.maximum(1 - (distance / reach) ** 2, 0) ** 3
    charges = jnp.exp(pair_sum(np.log(numbers), kind, kinds, distance))
    return Hartree * Bohr * charges / distance * screening * fade


def pair_sum(by_element: np.ndarray, kind: Array, kinds: Array, like: Array) -> Array:
    values = jnp.asarray(by_element, like.dtype)
    return 2 * values[0] if len(values) == 1 else values[kind] + values[kinds]
