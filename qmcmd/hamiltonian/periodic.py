"""Traced building blocks of lattice sums: pair vectors over images, and plane waves."""

import functools
import itertools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import stored
from qmcmd.hamiltonian.cell import Triple
from qmcmd.types import Array

# The squared distance given to a particle's pair with itself or its own image.
# Every pair function vanishes there.
FAR = 1e24


class Pairs(NamedTuple):
    """Target minus source, over K images, S sources and T targets."""

    vectors: Array  # (3, K, S, T)
    squares: Array  # (K, S, T)

    def by_target(self) -> "PairsByTarget":
        return stored(PairsByTarget(*(jnp.moveaxis(part, -1, -3) for part in self)))


class PairsByTarget(NamedTuple):
    """The same with the sources last, where a sum over them vectorises."""

    vectors: Array  # (3, T, K, S)
    squares: Array  # (T, K, S)


def cell_volume(cell: Array) -> Array:
    return jnp.abs(cell[0] @ jnp.cross(cell[1], cell[2]))


def cell_inverse(cell: Array) -> Array:
    """In closed form, which XLA fuses; a LAPACK call would stand alone in every kernel."""
    cofactors = jnp.cross(cell[np.array([1, 2, 0])], cell[np.array([2, 0, 1])])
    return stored(cofactors.T / (cell[0] @ cofactors[0]))


def transform(vectors: Array, matrix: Array) -> Array:
    """vectors (3, ...) times a matrix (3, n) from the right, as (n, ...).

    Three fused multiply-adds are faster than a matrix product over an axis of three.
    """
    rows = matrix.reshape(*matrix.shape, *[1] * (vectors.ndim - 1))
    return rows[0] * vectors[0] + rows[1] * vectors[1] + rows[2] * vectors[2]


def dot(first: Array, second: Array) -> Array:
    """The scalar product over a leading axis of three."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def leading_sum(terms: Array) -> Array:
    """XLA does not vectorise a sum over a leading axis, so a short one is written out."""
    return functools.reduce(operator.add, terms) if len(terms) <= 8 else terms.sum(0)


def pairs(targets: Array, sources: Array | None, cell: Array | None, images: Triple) -> Pairs:
    """Vectors from sources (S, 3) to targets (T, 3); `sources=None` pairs the targets themselves.

    Along axis a, the images[a] nearest images are kept. They hold every neighbour within
    images[a] / 2 widths of the cell. A particle's own images move with it, so they are no
    neighbours: see `own_images`.
    """
    others = targets if sources is None else sources
    shifts = np.array(list(itertools.product(*map(range, images)))).T
    if cell is None:
        vectors = targets.T[:, None, None, :] - others.T[:, None, :, None]
    else:
        inverse = cell_inverse(cell)
        ends, starts = stored((transform(targets.T, inverse), transform(others.T, inverse)))
        fractions = ends[:, None, None, :] - starts[:, None, :, None]
        halves = np.array(images, targets.dtype).reshape(3, 1, 1, 1) / 2
        # The offset keeps the pairs of a perfect lattice away from the rounding edge.
        lowest = fractions - jnp.floor(fractions + (halves + 1e-6))
        vectors = transform(lowest + shifts[:, :, None, None].astype(targets.dtype), cell)
    vectors = stored(vectors)
    squares = dot(vectors, vectors)
    if sources is None:
        squares = jnp.where(np.eye(len(targets), dtype=bool), FAR, squares)
    return Pairs(vectors, stored(squares))


def own_images(cell: Array, images: Triple) -> Pairs:
    """From any one particle to its images, as far as `pairs` reaches: the lattice vectors."""
    steps = np.array(list(itertools.product(*(range(-(n // 2), n // 2 + 1) for n in images)))).T
    vectors = transform(jnp.asarray(steps[:, :, None, None], cell.dtype), cell)
    is_image = np.reshape(steps.any(0), (-1, 1, 1))
    return Pairs(vectors, jnp.where(is_image, dot(vectors, vectors), FAR))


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
    return stored((1 - 2 * sin * sin, 2 * sin * cos))


@cos_sin.defjvp
def _cos_sin_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(*primals)
    angle = 2 * np.pi * tangents[0]
    return (cos, sin), (-sin * angle, cos * angle)


def wave_vectors(miller: tuple[Triple, ...] | np.ndarray, cell: Array) -> Array:
    """Cartesian G, as (3, ...), for Miller indices (..., 3)."""
    indices = jnp.asarray(np.moveaxis(np.array(miller), -1, 0), cell.dtype)
    return 2 * np.pi * transform(indices, cell_inverse(cell).T)


def plane_waves(positions: Array, waves: Array) -> tuple[Array, Array]:
    """cos(G . r) and sin(G . r), each (T, n), for positions (T, 3) and wave vectors (3, n)."""
    return cos_sin(stored(positions @ (waves / (2 * np.pi))))
