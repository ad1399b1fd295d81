"""Pair vectors over the images of a cell, and sums over them."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from qmcmd.core.kernels.arrays import dot, materialise, transform
from qmcmd.core.kernels.types import Array, PyTree
from qmcmd.core.lattice import Triple

# The squared distance given to a particle's pair with itself or its own image.
# Every pair function vanishes there.
FAR = 1e24


class Pairs(NamedTuple):
    """Target minus source, over K images, S sources and T targets."""

    vectors: Array  # (3, K, S, T)
    squares: Array  # (K, S, T)

    def evaluate(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """A function of the squared distances, once for each pair."""
        return materialise(function(self.squares, *arguments))

    def central_sums(self, energies: Array, force_over_r: Array) -> tuple[Array, Array, Array]:
        """The energy, virial (3, 3) and forces (T, 3) of a pair potential."""
        forces = materialise(force_over_r * self.vectors)
        virial = -forces.reshape(3, -1) @ self.vectors.reshape(3, -1).T
        return materialise(jnp.sum(energies)), virial, forces.sum((1, 2)).T

    def sum_by_source(self, field: Callable[..., Array], drift: Array, *more: PyTree) -> Array:
        """(S, 3) of a vector field(x, q, ...), where q is the target's row of `drift` (T, 3)."""
        return field(self.vectors, drift.T[:, None, None], *more).sum((1, 3)).T

    def by_target(self) -> "PairsByTarget":
        return materialise(PairsByTarget(*(jnp.moveaxis(part, -1, -3) for part in self)))


class PairsByTarget(NamedTuple):
    """The same with the sources last, where a sum over them vectorises."""

    vectors: Array  # (3, T, K, S)
    squares: Array  # (T, K, S)


def cell_volume(cell: Array) -> Array:
    return jnp.abs(cell[0] @ jnp.cross(cell[1], cell[2]))


def cell_inverse(cell: Array) -> Array:
    """In closed form, which XLA fuses; a LAPACK call would stand alone in every kernel."""
    cofactors = jnp.cross(cell[np.array([1, 2, 0])], cell[np.array([2, 0, 1])])
    return materialise(cofactors.T / (cell[0] @ cofactors[0]))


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
        ends, starts = materialise((transform(targets.T, inverse), transform(others.T, inverse)))
        fractions = ends[:, None, None, :] - starts[:, None, :, None]
        halves = np.array(images, targets.dtype).reshape(3, 1, 1, 1) / 2
        # The offset keeps the pairs of a perfect lattice away from the rounding edge.
        lowest = fractions - jnp.floor(fractions + (halves + 1e-6))
        vectors = transform(lowest + shifts[:, :, None, None].astype(targets.dtype), cell)
    vectors = materialise(vectors)
    squares = dot(vectors, vectors)
    if sources is None:
        squares = jnp.where(np.eye(len(targets), dtype=bool), FAR, squares)
    return Pairs(vectors, materialise(squares))


def own_images(cell: Array, images: Triple) -> Pairs:
    """From any one particle to its images, as far as `pairs` reaches: the lattice vectors."""
    steps = np.array(list(itertools.product(*(range(-(n // 2), n // 2 + 1) for n in images)))).T
    vectors = transform(jnp.asarray(steps[:, :, None, None], cell.dtype), cell)
    is_image = np.reshape(steps.any(0), (-1, 1, 1))
    return Pairs(vectors, jnp.where(is_image, dot(vectors, vectors), FAR))


def screened(squares: Array, kappa: Array | None) -> tuple[Array, Array, Array]:
    """1 / r, erfc(kappa r) / r and kappa exp(-kappa^2 r^2) / sqrt(pi)."""
    inverse = 1 / jnp.sqrt(squares)
    if kappa is None:
        return inverse, inverse, jnp.zeros_like(inverse)
    gaussian = kappa / math.sqrt(math.pi) * jnp.exp(-(kappa**2) * squares)
    return inverse, erfc(kappa * squares * inverse) * inverse, gaussian
