"""Radial functions of the squared distance t = r^2, which keeps them smooth at coalescence."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import dot, materialise, short_sum
from qmcmd.core.kernels.forward_laplacian import mix
from qmcmd.core.kernels.pairs import FAR, Pairs, PairsByTarget
from qmcmd.core.kernels.types import AnyArray, Array, PyTree, with_precision

Function = Callable[[Array], Array]


def envelope(squares: Array, reach: Array | float | None) -> Array:
    """(1 - t / reach^2)^3, which ends with two vanishing derivatives; 1 in a molecule."""
    if reach is None:
        return (squares < FAR / 2).astype(squares.dtype)
    return jnp.maximum(1 - squares / reach**2, 0) ** 3


@jax.custom_jvp
def _floored_exp(exponent: Array) -> Array:
    """The floor keeps denormal numbers, which are slow, out of the products that follow."""
    return materialise(jnp.exp(jnp.maximum(exponent, -40)))


_floored_exp.defjvps(lambda change, value, _: value * change)


class RadialBasis(NamedTuple):
    """Gaussians exp(-alpha t) under the envelope. The `odd` ones are multiplied by r."""

    even: AnyArray  # exponents
    odd: AnyArray
    reach: Array | None

    def _groups(self) -> list[tuple[AnyArray, Function]]:
        even = self.even, lambda t: envelope(t, self.reach)
        odd = self.odd, lambda t: jnp.sqrt(t) * envelope(t, self.reach)
        return [(-rates[:, None, None, None], front) for rates, front in (even, odd) if len(rates)]

    def values(self, squares: Array) -> Array:
        """(N, K, S) -> (B, N, K, S)."""
        t = materialise(squares)
        parts = [_floored_exp(rate * t) * materialise(front(t)) for rate, front in self._groups()]
        return jnp.concatenate(materialise(parts))

    def derivatives(self, squares: Array) -> tuple[Array, ...]:
        """The values, with their first and second derivatives in t."""
        t, parts = materialise(squares), []
        for rate, front in self._groups():
            decay = _floored_exp(rate * t)
            value, first, second = materialise(with_derivatives(front, t))
            factors = value, first + rate * value, second + rate * (2 * first + rate * value)
            parts.append([materialise(decay * factor) for factor in factors])
        return tuple(map(jnp.concatenate, zip(*parts, strict=True)))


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
    masked = materialise(materialise(jnp.stack(factors))[:, None] * masks)
    rows, columns = masked.reshape(-1, size), materialise(functions).reshape(-1, size)
    return (rows @ columns.T).reshape(len(factors), -1)
