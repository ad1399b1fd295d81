"""Pair vectors over the images of a cell, and sums over them."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from qmcmd.core.kernels.arrays import dot, materialise, transform
from qmcmd.core.kernels.types import AnyArray, Array, PyTree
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
    return Pairs(*_separations(targets, sources, cell, images, (2, 0, 1)))


def pairs_by_target(
    targets: Array, sources: Array | None, cell: Array | None, images: Triple
) -> PairsByTarget:
    return PairsByTarget(*_separations(targets, sources, cell, images, (0, 1, 2)))


def _along(axis: int, columns: AnyArray) -> AnyArray:
    """(3, n) on one of the three axes of the pairs."""
    return columns.reshape(len(columns), *(-1 if each == axis else 1 for each in range(3)))


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _separations(
    targets: Array, sources: Array | None, cell: Array | None, images: Triple, axes: Triple
) -> tuple[Array, Array]:
    """Vectors and squares, with the targets, the images and the sources along these `axes`."""
    ends, starts = targets.T, (targets if sources is None else sources).T
    if cell is not None:
        inverse = cell_inverse(cell)
        ends, starts = materialise((transform(ends, inverse), transform(starts, inverse)))
    vectors = _along(axes[0], ends) - _along(axes[2], starts)
    if cell is not None:
        halves = np.array(images, targets.dtype).reshape(3, 1, 1, 1) / 2
        shifts = np.array(list(itertools.product(*map(range, images))), targets.dtype).T
        # The offset keeps the pairs of a perfect lattice away from the rounding edge.
        lowest = vectors - jnp.floor(vectors + (halves + 1e-6))
        vectors = transform(lowest + _along(axes[1], shifts), cell)
    vectors = materialise(vectors)
    squares = dot(vectors, vectors)
    if sources is None:
        squares = jnp.where(_is_own(len(targets), axes), FAR, squares)
    return vectors, materialise(squares)


def _is_own(count: int, axes: Triple) -> np.ndarray:
    return np.expand_dims(np.eye(count, dtype=bool), axes[1])


@_separations.defjvp
def _separations_jvp(images: Triple, axes: Triple, primals: PyTree, tangents: PyTree) -> PyTree:
    """The vectors follow the cell's strain, and whatever else moves their ends."""
    (targets, sources, cell), (ends, starts, of_cell) = primals, tangents
    vectors, squares = _separations(*primals, images, axes)
    change = jnp.zeros_like(vectors)
    if cell is not None:
        strain = cell_inverse(cell) @ of_cell
        ends, starts = jax.tree.map(lambda d, x: d - x @ strain, (ends, starts), (targets, sources))
        change = jnp.tensordot(strain.T, vectors, 1)
    starts = ends if sources is None else starts
    change = materialise(change + _along(axes[0], ends.T) - _along(axes[2], starts.T))
    of_squares = 2 * jnp.sum(vectors * change, 0)
    if sources is None:
        of_squares = jnp.where(_is_own(len(targets), axes), 0, of_squares)
    return (vectors, squares), (change, materialise(of_squares))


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
