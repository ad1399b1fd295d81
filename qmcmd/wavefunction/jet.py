"""Forward propagation of a value with its gradient and Laplacian.

The network is written once, in operations that take either plain arrays or jets.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp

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

    def __mul__(self, other: "Jet") -> "Jet":
        cross = jnp.sum(self.gradient * other.gradient, axis=0)
        return Jet(
            self.value * other.value,
            self.gradient * other.value + self.value * other.gradient,
            self.laplacian * other.value + 2 * cross + self.value * other.laplacian,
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
