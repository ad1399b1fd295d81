"""Four estimators of the electrons' short-range force on a nucleus, with the same mean.

Each gives the force per unit nuclear charge, in Ha / bohr, of one pair x = r_i - R_I + T. Arrays
have the Cartesian axis first. With r = |x|, u = x / r and q = Re grad_i log Psi:

    v = erfc(kappa r) / r        e = kappa exp(-kappa^2 r^2) / sqrt(pi)

`kappa=None` stands for open boundaries, where v = 1 / r and e = 0.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import dot
from qmcmd.core.kernels.pairs import screened
from qmcmd.core.kernels.types import Array


def bare(x: Array, q: Array, kappa: Array | None = None) -> Array:
    """(v + 2 e) u / r. Its variance is infinite."""
    inverse, v, e = screened(dot(x, x), kappa)
    return (v + 2 * e) * inverse**2 * x


def ibp1(x: Array, q: Array, kappa: Array | None = None) -> Array:
    """2 v q: one integration by parts, which leaves a 1 / r singularity."""
    return 2 * screened(dot(x, x), kappa)[1] * q


def ibp2(x: Array, q: Array, kappa: Array | None = None) -> Array:
    """v (q - u u.q) - 2 e u u.q + 2 kappa^2 e x; that of Assaraf and Caffarel when open."""
    inverse, v, e = screened(dot(x, x), kappa)
    force = v * q - (v + 2 * e) * inverse**2 * dot(x, q) * x
    return force if kappa is None else force + 2 * kappa**2 * e * x


def qian(x: Array, q: Array, kappa: Array | None = None) -> Array:
    """bare + lap Q / 2 + grad Q . q, with Q = x (v + kappa Ei(-kappa^2 r^2) / sqrt(pi))."""
    squares = dot(x, x)
    inverse, v, e = screened(squares, kappa)
    force = v * q + (3 * e - v * dot(x, q)) * inverse**2 * x
    if kappa is None:
        return force
    return force - kappa / math.sqrt(math.pi) * exponential_integral(kappa**2 * squares) * q


def exponential_integral(z: Array) -> Array:
    """E1(z) = -Ei(-z) to 1e-10, with no loop: a series below 3 and a continued fraction above."""
    small, large = jnp.minimum(z, 3), jnp.maximum(z, 3)
    series, fraction = jnp.zeros_like(z), jnp.zeros_like(z)
    for order in range(22, 0, -1):
        series = small * (1 / (order * float(math.factorial(order))) - series)
    for order in range(14, 0, -1):
        fraction = order**2 / (large + 2 * order + 1 - fraction)
    tail = jnp.exp(-large) / (large + 1 - fraction)
    return jnp.where(z < 3, series - np.euler_gamma - jnp.log(small), tail)


ESTIMATORS: dict[str, Callable[[Array, Array, Array | None], Array]] = {
    estimator.__name__: estimator for estimator in (bare, ibp1, ibp2, qian)
}
