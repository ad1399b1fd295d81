"""Forward propagation of a value with its gradient and Laplacian.

The network is written once, in operations that take plain or differentiated arrays. Channels lead
and the coordinates come last, so that every loop runs along a long contiguous axis.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import dot, materialise, short_sum
from qmcmd.core.kernels.types import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Differentiated:
    """A function of all D = 3N electron coordinates."""

    value: Array  # (...)
    gradient: Array  # (..., D)
    laplacian: Array  # (...)

    def __add__(self, other: "Differentiated | Array") -> "Differentiated":
        if not isinstance(other, Differentiated):
            return Differentiated(self.value + other, self.gradient, self.laplacian)
        return Differentiated(*map(operator.add, vars(self).values(), vars(other).values()))

    def __getitem__(self, index: Any) -> "Differentiated":
        return self.linear(lambda part: part[index])

    def linear(self, function: Callable[[Array], Array]) -> "Differentiated":
        """Apply a linear function of the leading axes."""
        return Differentiated(*map(function, vars(self).values()))


Signal = TypeVar("Signal", Array, Differentiated)


class PairDerivatives(NamedTuple):
    """A feature of each electron i, with its derivatives in the pair vectors x_ij."""

    value: Array  # (..., N)
    jacobian: Array  # (..., N, 3, S): d/dx_ij; fixed sources are summed, so that S = 1
    laplacian: Array  # (..., N)


def from_pairs(electrons: PairDerivatives, *nuclei: PairDerivatives) -> Differentiated:
    """Electron i's feature moves with r_i through every pair, and with r_j through x_ij."""
    parts = [electrons, *nuclei]
    moving = materialise(electrons.jacobian)
    own = materialise(moving.sum(-1, keepdims=True) + sum(part.jacobian for part in nuclei))
    diagonal = np.eye(electrons.jacobian.shape[-1], dtype=bool)[:, None]
    gradient = materialise(jnp.where(diagonal, own, 0) - moving)
    return Differentiated(
        sum((part.value for part in nuclei), electrons.value),
        materialise(gradient.reshape(*electrons.value.shape, -1)),
        electrons.laplacian + sum(part.laplacian for part in parts),
    )


def in_first_channel(features: Any, axis: int, count: int) -> Any:
    """Features with one channel along `axis`, padded with zeros to `count`."""
    first = np.arange(count) == 0
    return jax.tree.map(lambda x: x * first.reshape(-1, *[1] * (x.ndim - axis - 1)), features)


def mix(weights: Array, signal: Signal) -> Signal:
    """Weights (C, C') turn a signal (C, ...) into (C', ...)."""
    if not isinstance(signal, Differentiated):
        return materialise(jnp.tensordot(materialise(weights.T), materialise(signal), 1))
    return signal.linear(lambda part: mix(weights, part))


def tanh(signal: Signal) -> Signal:
    if not isinstance(signal, Differentiated):
        return jnp.tanh(signal)
    value = jnp.tanh(signal.value)
    first = 1 - value**2
    squares = jnp.sum(signal.gradient**2, axis=-1)
    laplacian = first * (signal.laplacian - 2 * value * squares)
    return Differentiated(value, materialise(first[..., None] * signal.gradient), laplacian)


def squared_lengths(vectors: Signal) -> Signal:
    """(3, V, N) -> (V, N)."""
    if not isinstance(vectors, Differentiated):
        return dot(vectors, vectors)
    value, jacobian = vectors.value, vectors.gradient
    laplacian = dot(value, vectors.laplacian) + dot(jacobian, jacobian).sum(-1)
    return Differentiated(dot(value, value), 2 * dot(value[..., None], jacobian), 2 * laplacian)


def weighted_sum(weights: Signal, vectors: Signal) -> Signal:
    """sum_c weights (c, N) x vectors (3, c, N), as (3, N)."""

    def over_channels(terms: Array) -> Array:
        return materialise(short_sum(terms.swapaxes(0, 1)))

    if not isinstance(vectors, Differentiated):
        return over_channels(weights * vectors)
    w, v = weights, vectors
    cross = jnp.sum(w.gradient * v.gradient, axis=-1)
    return Differentiated(
        w.value * v.value,
        w.gradient * v.value[..., None] + w.value[..., None] * v.gradient,
        w.laplacian * v.value + 2 * cross + w.value * v.laplacian,
    ).linear(over_channels)
