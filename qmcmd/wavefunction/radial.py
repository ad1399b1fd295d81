"""Radial functions of the squared distance t = r^2, which keeps them smooth at coalescence."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import stored
from qmcmd.hamiltonian.periodic import FAR
from qmcmd.types import AnyArray, Array


def envelope(squares: Array, reach: Array | None) -> Array:
    """(1 - t / reach^2)^3, which ends with two vanishing derivatives; 1 in a molecule."""
    if reach is None:
        return (squares < FAR / 2).astype(squares.dtype)
    return jnp.maximum(1 - squares / reach**2, 0) ** 3


@jax.custom_jvp
def _floored_exp(exponent: Array) -> Array:
    """The floor keeps denormal numbers, which are slow, out of the products that follow."""
    return stored(jnp.exp(jnp.maximum(exponent, -40)))


_floored_exp.defjvps(lambda change, value, _: value * change)


def gaussians(squares: Array, exponents: AnyArray, reach: Array | None) -> Array:
    """exp(-alpha_b t) under the envelope: (N, K, S) -> (B, N, K, S)."""
    decay = _floored_exp(-exponents[:, None, None, None] * stored(squares))
    return decay if reach is None else decay * stored(envelope(squares, reach))


def gaussian_derivatives(
    squares: Array, exponents: AnyArray, reach: Array | None
) -> tuple[Array, Array, Array]:
    """`gaussians`, with their first and second derivatives in t."""
    decay, rate = gaussians(squares, exponents, None), -exponents[:, None, None, None]
    value, slope, curvature = stored(with_derivatives(lambda t: envelope(t, reach), squares))
    return (
        decay * value,
        decay * (slope + rate * value),
        decay * (curvature + rate * (2 * slope + rate * value)),
    )


def with_derivatives(
    function: Callable[[Array], Array], squares: Array
) -> tuple[Array, Array, Array]:
    """f, df/dt and d2f/dt2 of a function that acts on each t by itself."""
    ones = jnp.ones_like(squares)

    def with_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (t,), (ones,))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (squares,), (ones,))
    return value, slope, curvature


@cache
def even_tempered(size: int, narrowest: float, widest: float) -> tuple[np.ndarray, np.ndarray]:
    """Exponents (size,) of Gaussians, and a matrix that makes them nearly orthonormal.

    Neighbouring Gaussians are almost parallel. Weights that act through the matrix (size, size)
    give independent features from the start, and a well-conditioned optimisation.
    """
    exponents = np.geomspace(narrowest, widest, size) ** -2.0
    radii = np.linspace(0, 1.5 * widest, 400)
    table = np.exp(-(radii[:, None] ** 2) * exponents)
    slopes = 2 * radii[:, None] * exponents * table
    # Slopes count in the norm, so that sharp functions, which cost kinetic energy, start small.
    values, vectors = np.linalg.eigh((table.T @ table + 4 * slopes.T @ slopes) / len(radii))
    return exponents, (vectors / np.sqrt(values + 1e-3 * values[-1])) @ vectors.T
