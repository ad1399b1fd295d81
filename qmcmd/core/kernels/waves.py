"""Plane waves: at particles, summed into structure factors, and as a real basis."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import contract, materialise, transform
from qmcmd.core.kernels.pairs import cell_inverse
from qmcmd.core.kernels.types import Array, PyTree
from qmcmd.core.lattice import Triple


@jax.custom_jvp
def cos_sin(turns: Array) -> tuple[Array, Array]:
    """cos and sin of 2 pi turns, to rounding error.

    XLA's CPU sine is a scalar library call. A Taylor series of the half angle vectorises.
    """
    half = np.pi * (turns - jnp.floor(turns + 0.5))
    square = half * half
    cos = sin = jnp.zeros_like(half)
    for order in reversed(range(7 if turns.dtype == jnp.float32 else 11)):
        cos = cos * square + (-1) ** order / math.factorial(2 * order)
        sin = sin * square + (-1) ** order / math.factorial(2 * order + 1)
    sin = sin * half
    return materialise((1 - 2 * sin * sin, 2 * sin * cos))


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    cos, sin = cos_sin(*primals)
    angle = 2 * np.pi * tangents[0]
    return (cos, sin), (-sin * angle, cos * angle)


def wave_vectors(miller: tuple[Triple, ...] | np.ndarray, cell: Array) -> Array:
    """Cartesian G, as (3, ...), for Miller indices (..., 3)."""
    indices = jnp.asarray(np.moveaxis(np.array(miller), -1, 0), cell.dtype)
    return 2 * np.pi * transform(indices, cell_inverse(cell).T)


def plane_waves(positions: Array, waves: Array) -> tuple[Array, Array]:
    """cos(G . r) and sin(G . r), each (T, n), for positions (T, 3) and wave vectors (3, n)."""
    return cos_sin(materialise(positions @ (waves / (2 * np.pi))))


class WaveBox(NamedTuple):
    """A box of Miller indices, on which plane waves factorise along the axes."""

    axes: tuple[np.ndarray, ...]  # the indices along each axis
    miller: np.ndarray  # (H, K, L, 3): all their combinations
    inside: np.ndarray  # (H, K, L): those that were asked for

    @classmethod
    def around(cls, miller: tuple[Triple, ...]) -> "WaveBox":
        wanted = np.array(miller)
        axes = tuple(map(np.arange, wanted.min(0), wanted.max(0) + 1))
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        inside = np.zeros(grid.shape[:3], bool)
        inside[*(wanted - wanted.min(0)).T] = True
        return cls(axes, grid, inside)

    def vectors(self, cell: Array) -> Array:
        return materialise(wave_vectors(self.miller, cell))

    def power(self, weights: Array, density: Array) -> Array:
        """weights x |density|^2, as (H, K, L)."""
        return materialise(weights * (density[:, :, 0] ** 2 + density[:, :, 1] ** 2))

    def density(self, positions: Array, charges: np.ndarray, cell: Array) -> Array:
        """sum_i q_i exp(i G . r_i) for positions (T, 3), as (H, K, real or imaginary, L)."""
        fractions = materialise(transform(positions.T, cell_inverse(cell)))
        (cos_h, sin_h), (cos_k, sin_k), (cos_l, sin_l) = (
            cos_sin(indices[:, None] * along)
            for indices, along in zip(self.axes, fractions, strict=True)
        )
        cos_h, sin_h = charges * cos_h[:, None], charges * sin_h[:, None]
        plane = jnp.concatenate([cos_h * cos_k - sin_h * sin_k, sin_h * cos_k + cos_h * sin_k], -1)
        line = jnp.stack([jnp.hstack([cos_l, -sin_l]), jnp.hstack([sin_l, cos_l])])
        return materialise(contract("hkt,clt->hkcl", plane, line))


class RealBasis(NamedTuple):
    """Operators on 1, sqrt(2) cos(G . r), sqrt(2) sin(G . r), for one of each pair +-G."""

    transfers: np.ndarray  # (n, 3): the distinct G -+ G'
    minus: np.ndarray  # the index among them of each G - G'
    plus: np.ndarray  # and of each G + G'

    @classmethod
    def of(cls, miller: tuple[Triple, ...]) -> "RealBasis":
        waves = np.vstack([[0, 0, 0], miller])
        span = 2 * np.abs(waves).max(0)
        shape, both = tuple(2 * span + 1), waves[:, None] + np.stack([-waves, waves])[:, None]
        codes = np.ravel_multi_index(tuple(np.moveaxis(both + span, -1, 0)), shape)
        distinct, lookup = np.unique(codes, return_inverse=True)
        return cls(np.transpose(np.unravel_index(distinct, shape)) - span, *lookup.astype(np.int32))

    def matrix(self, even: Array, odd: Array) -> Array:
        """(B, B) of a real potential, from its cosine and sine components at the transfers."""
        _, minus, plus = self
        norms = np.r_[0.5**0.5, np.ones(len(minus) - 1)].astype(even.dtype)
        cos_cos = materialise((even[minus] + even[plus]) * norms * norms[:, None])
        sin_cos = materialise((odd[minus[1:]] + odd[plus[1:]]) * norms)
        sin_sin = materialise(even[minus[1:, 1:]] - even[plus[1:, 1:]])
        return jnp.block([[cos_cos, sin_cos.T], [sin_cos, sin_sin]])

    @staticmethod
    def scale(values: Array, columns: Array, even: bool) -> Array:
        """Columns times a function given at 0, G, 0, -G. Its odd part turns cosines into sines."""
        halves = materialise(values.astype(columns.real.dtype) / 2)
        forward, backward = jnp.split(halves[:, None], 2)
        mean, odd = forward + backward, (forward - backward)[1:]
        scaled = jnp.vstack([mean, mean[1:]]) * columns
        if even:
            return scaled
        constant, cos, sin = jnp.split(columns, [1, len(mean)])
        return scaled + 1j * jnp.vstack([jnp.zeros_like(constant), -odd * sin, odd * cos])
