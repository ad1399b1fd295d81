"""Radial functions of the squared distance t = r^2, which keeps them smooth at coalescence."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import dot, materialise, short_sum, stack
from qmcmd.core.kernels.forward_laplacian import mix
from qmcmd.core.kernels.pairs import FAR, Pairs, PairsByTarget
from qmcmd.core.kernels.types import AnyArray, Array, PyTree, with_precision

Function = Callable[[Array], Array]


def envelope(squares: Array, reach: Array | float | None) -> Array:
    """(1 - t / reach^2)^3, which ends with two vanishing derivatives; 1 in a molecule."""
    if reach is None:
        return (squares < FAR / 2).astype(squares.dtype)
    return jnp.maximum(1 - squares / reach**2, 0) ** 3


class RadialBasis(NamedTuple):
    """f_b = t^p exp(-alpha t) under the envelope: Gaussians, and with p = 1/2 those times r."""

    exponents: AnyArray  # alpha, (B, 1, 1, 1)
    powers: AnyArray  # p, alike
    reach: Array | None

    def moments(self, pairs: PairsByTarget, same: np.ndarray | None) -> Array:
        """sum_j (1, x_ij) f_b(t_ij), as (4, B, N); or (4, 2 B, N), in the order of `by_spin`."""
        x, t = pairs
        front = materialise(envelope(materialise(t), self.reach))
        factors = jnp.stack([front, *(front * each for each in jnp.unstack(x))])
        sums = _gaussian_sums(self.exponents, self.powers, same, *materialise((factors, t)))
        return sums.reshape(4, -1, len(t))

    def derivatives(self, squares: Array) -> tuple[Array, ...]:
        """The values (B, N, K, S), with their first and second derivatives in t."""
        t, (exponents, powers, reach) = materialise(squares), self
        gaussians, inverse = _gaussians(exponents, powers, t), materialise(1 / t)
        value, first, second = materialise(with_derivatives(partial(envelope, reach=reach), t))
        rate = powers * inverse - exponents
        second += 2 * rate * first + (rate**2 - powers * inverse**2) * value
        return materialise(tuple(gaussians * x for x in (value, first + rate * value, second)))


def _gaussians(exponents: AnyArray, powers: AnyArray, t: Array) -> Array:
    """The floor keeps denormal numbers, which are slow, out of the products that follow."""
    decay = jnp.exp(jnp.maximum(-exponents * t, -40))
    return materialise(decay * jnp.where(powers > 0, materialise(jnp.sqrt(t)), 1))


def _plain_sums(
    exponents: AnyArray, powers: AnyArray, same: AnyArray | None, factors: Array, t: Array
) -> Array:
    """sum_j of factors (M, N, K, S) times each Gaussian, as (M, spins, B, N)."""
    masks = True if same is None else jnp.stack([same, ~same])
    masked = materialise(jnp.where(masks, factors[:, None], 0))
    return materialise((masked[:, :, None] * _gaussians(exponents, powers, t)).sum((-2, -1)))


def _cotangents(arguments: PyTree, of_sums: Array) -> PyTree:
    """They sum over B at once for each pair. JAX's own would take twice as long."""
    exponents, powers, same, factors, t = arguments
    weights, gaussians = materialise(of_sums)[..., None, None], _gaussians(exponents, powers, t)
    weights = weights[:, 0] if same is None else jnp.where(same, weights[:, 0], weights[:, 1])
    firsts = materialise(gaussians * (powers * materialise(1 / t) - exponents))
    of_factors, of_t = (
        materialise(reduce(operator.add, (weights * each).swapaxes(0, 1)))
        for each in (gaussians, firsts)
    )
    return None, None, None, of_factors, short_sum(of_t * factors)


_gaussian_sums = jax.custom_vjp(_plain_sums)
_gaussian_sums.defvjp(lambda *arguments: (_plain_sums(*arguments), arguments), _cotangents)


def with_derivatives(function: Function, squares: Array) -> tuple[Array, Array, Array]:
    """f, df/dt and d2f/dt2 of a function that acts on each t by itself."""
    ones = jnp.ones_like(squares)

    def with_first(t: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (t,), (ones,))

    (value, first), (_, second) = jax.jvp(with_first, (squares,), (ones,))
    return value, first, second


def pair_sum(pairs: PairsByTarget, function: Function) -> Array:
    return materialise(function(pairs.squares)).sum()


def pair_sum_derivatives(pairs: PairsByTarget, function: Function) -> tuple[Array, Array]:
    """The gradient (3, N) and the Laplacian in the targets' coordinates."""
    _, first, second = with_derivatives(function, pairs.squares)
    first, laplacian = materialise((first, 6 * first + 4 * pairs.squares * second))
    return jnp.sum(2 * first * pairs.vectors, (2, 3)), materialise(laplacian.sum((1, 2))).sum()


def by_spin(same: np.ndarray | None, basis: Array) -> Array:
    """(B, N, K, S) -> (2 B, N, K, S), for the `same` spin and the other; nuclei have neither."""
    if same is None:
        return materialise(basis)
    kinds = np.stack([same, ~same])[:, None].astype(basis.dtype)
    return materialise(materialise(kinds * materialise(basis)).reshape(-1, *basis.shape[1:]))


def pooled(weights: Array, basis: Array, moments: Array | None = None) -> Array:
    """sum_j moments (..., N, K, S) x F, as (..., channels, N). The mix comes after the sum."""
    terms = basis if moments is None else moments[..., None, :, :, :] * basis
    return materialise(jnp.einsum("bc,...bi->...ci", weights, materialise(terms.sum((-2, -1)))))


def pooled_jacobians(weights: PyTree, value: Array, first: Array, x: Array, summed: bool) -> PyTree:
    """d/dx of the scalars F and the vectors F x, as (..., N, 3, S), with S = 1 if `summed`."""
    (scalars, vectors), identity = weights, np.eye(3, dtype=x.dtype)
    if summed:
        stretch = pooled(vectors, first, 2 * x[:, None] * x)
        stretch += identity[:, :, None, None] * pooled(vectors, value)
        return [jnp.moveaxis(a, 0, -1)[..., None] for a in (pooled(scalars, first, 2 * x), stretch)]
    along = 2 * x.swapaxes(0, 1)
    stretch = identity.reshape(3, 1, 1, 3, 1, 1) * mix(vectors, value)[:, :, None]
    stretch += mix(vectors, first)[:, :, None] * (x[:, None, :, None] * along)
    by_image = mix(scalars, first)[:, :, None] * along, stretch
    return [short_sum(jnp.moveaxis(terms, -2, 0)) for terms in by_image]


class RadialFamily(NamedTuple):
    """Functions a_n(r) on pairs, (n, K, S, N), in single precision."""

    value: Array
    derivative: Array
    over_r: Array
    direction: Array  # (3, K, S, N)
    drift: Array  # of each pair's target, in a shape that broadcasts to that

    @classmethod
    def of(cls, family: Function, pairs: Pairs, drift: Array) -> "RadialFamily":
        pairs, drift = materialise(with_precision((pairs, drift.T[:, None, None]), "float32"))
        r = pairs.evaluate(jnp.sqrt)
        value, first = materialise(jax.jvp(family, (r,), (jnp.ones_like(r),)))
        inverse = materialise(1 / r)
        return cls(value, first, value * inverse, materialise(pairs.vectors * inverse), drift)

    def radial_part(self, vectors: Array) -> Array:
        return materialise(dot(self.direction, vectors))


def sum_at_sources(functions: Array, vectors: Array) -> Array:
    """Of functions (n, K, S, N) times vectors, as (S, 3, n)."""
    terms = materialise(vectors)[:, None] * materialise(functions)
    return materialise(terms.sum((2, 4))).transpose(2, 0, 1)


def sum_by_kind(kinds: np.ndarray, functions: Array, factors: list[Array]) -> Array:
    """Of functions times each factor, under masks (kinds, S, N), as (factors, kinds x n)."""
    masks, size = kinds[:, None].astype(functions.dtype), functions[0].size
    masked = materialise(stack(factors)[:, None] * masks)
    rows, columns = masked.reshape(-1, size), materialise(functions).reshape(-1, size)
    return (rows @ columns.T).reshape(len(factors), -1)
