"""Forward propagation of a value with its gradient and Laplacian.

The network is written once, in operations that take either plain arrays or jets. Channels lead and
the coordinates come last, so that every loop runs along a long contiguous axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp

from qmcmd.compiler import stored
from qmcmd.hamiltonian.periodic import dot, leading_sum
from qmcmd.types import Array


@dataclass(frozen=True)
class Jet:
    """A function of all D = 3N electron coordinates."""

    value: Array  # (...)
    gradient: Array  # (..., D)
    laplacian: Array  # (...)

    def __add__(self, other: "Jet | Array") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.laplacian)
        return Jet(
            self.value + other.value,
            self.gradient + other.gradient,
            self.laplacian + other.laplacian,
        )

    def __getitem__(self, index: Any) -> "Jet":
        return self.linear(lambda part: part[index])

    def linear(self, function: Callable[[Array], Array]) -> "Jet":
        """Apply a linear function of the leading axes."""
        return Jet(function(self.value), function(self.gradient), function(self.laplacian))


Signal = TypeVar("Signal", Array, Jet)


def mix(weights: Array, signal: Signal) -> Signal:
    """Weights (C, C') turn a signal (C, ...) into (C', ...)."""
    if not isinstance(signal, Jet):
        return stored(jnp.tensordot(stored(weights.T), stored(signal), 1))
    return signal.linear(lambda part: mix(weights, part))


def tanh(signal: Signal) -> Signal:
    if not isinstance(signal, Jet):
        return jnp.tanh(signal)
    value = jnp.tanh(signal.value)
    slope = 1 - value**2
    squares = jnp.sum(signal.gradient**2, axis=-1)
    laplacian = slope * (signal.laplacian - 2 * value * squares)
    return Jet(value, stored(slope[..., None] * signal.gradient), laplacian)


def squared_lengths(vectors: Signal) -> Signal:
    """(3, V, N) -> (V, N)."""
    if not isinstance(vectors, Jet):
        return dot(vectors, vectors)
    value, slopes = vectors.value, vectors.gradient
    laplacian = dot(value, vectors.laplacian) + dot(slopes, slopes).sum(-1)
    return Jet(dot(value, value), 2 * dot(value[..., None], slopes), 2 * laplacian)


def weighted_sum(weights: Signal, vectors: Signal) -> Signal:
    """sum_c weights (c, N) x vectors (3, c, N), as (3, N)."""

    def over_channels(terms: Array) -> Array:
        return stored(leading_sum(terms.swapaxes(0, 1)))

    if not isinstance(vectors, Jet):
        return over_channels(weights * vectors)
    w, v = weights, vectors
    cross = jnp.sum(w.gradient * v.gradient, axis=-1)
    return Jet(
        w.value * v.value,
        w.gradient * v.value[..., None] + w.value[..., None] * v.gradient,
        w.laplacian * v.value + 2 * cross + w.value * v.laplacian,
    ).linear(over_channels)
