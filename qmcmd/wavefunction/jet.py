"""Forward propagation of a value with its gradient and Laplacian.

The network is written once, in operations that take either plain arrays or jets.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp

from qmcmd.hamiltonian.periodic import dot
from qmcmd.types import Array


@dataclass(frozen=True)
class Jet:
    """A function of all D = 3N electron coordinates."""

    value: Array  # (...)
    gradient: Array  # (D, ...)
    laplacian: Array  # (...)

    def __add__(self, other: "Jet | Array") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.laplacian)
        return Jet(
            self.value + other.value,
            self.gradient + other.gradient,
            self.laplacian + other.laplacian,
        )

    def __matmul__(self, matrix: Array) -> "Jet":
        return Jet(self.value @ matrix, self.gradient @ matrix, self.laplacian @ matrix)

    def __getitem__(self, index: Any) -> "Jet":
        index = index if isinstance(index, tuple) else (index,)
        return Jet(self.value[index], self.gradient[:, *index], self.laplacian[index])


Signal = TypeVar("Signal", Array, Jet)


def tanh(signal: Signal) -> Signal:
    if not isinstance(signal, Jet):
        return jnp.tanh(signal)
    value = jnp.tanh(signal.value)
    slope = 1 - value**2
    squares = jnp.sum(signal.gradient**2, axis=0)
    return Jet(value, slope * signal.gradient, slope * (signal.laplacian - 2 * value * squares))


def squared_lengths(vectors: Signal) -> Signal:
    """(3, N, V) -> (N, V)."""
    if not isinstance(vectors, Jet):
        return dot(vectors, vectors)
    value, slopes = vectors.value, vectors.gradient.swapaxes(0, 1)
    laplacian = dot(value, vectors.laplacian) + dot(slopes, slopes).sum(0)
    return Jet(dot(value, value), 2 * dot(value, slopes), 2 * laplacian)


def weighted_sum(weights: Signal, vectors: Signal) -> Signal:
    """sum_c weights (N, c) x vectors (3, N, c), as (3, N)."""
    if not isinstance(vectors, Jet):
        return jnp.sum(weights * vectors, axis=-1)
    w, v = weights, vectors
    cross = jnp.sum(w.gradient[:, None] * v.gradient, axis=0)
    return Jet(
        jnp.sum(w.value * v.value, axis=-1),
        jnp.sum(w.gradient[:, None] * v.value + w.value * v.gradient, axis=-1),
        jnp.sum(w.laplacian * v.value + 2 * cross + w.value * v.laplacian, axis=-1),
    )
