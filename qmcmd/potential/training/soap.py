"""SOAP: Adam in the eigenbasis of each matrix's gradients (Vyas et al., arXiv:2409.11321).

optax has no such method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array, PyTree

MOMENTUM, MEMORY = 0.95, 0.99
REALIGN_EVERY = 30  # steps


class Moments(NamedTuple):
    """Of one matrix's gradients G."""

    mean: PyTree
    square: PyTree  # in the basis of the `axes`
    axes: PyTree  # left and right
    sums: PyTree  # of G G^T and G^T G


def start(weights: PyTree) -> list[Moments]:
    def of(leaf: np.ndarray) -> Moments:
        zeros = np.atleast_2d(np.zeros_like(leaf))
        axes = [np.eye(size, dtype=leaf.dtype) for size in zeros.shape]
        return Moments(zeros, zeros, axes, [0 * each for each in axes])

    return list(map(of, jax.tree.leaves(weights)))


def direction(gradients: PyTree, moments: list[Moments], step: Array) -> PyTree:
    """With entries of order 1; and the new moments. Steps count from 1."""
    (leaves, structure), found, new = jax.tree.flatten(gradients), [], []
    for leaf, old in zip(leaves, moments, strict=True):
        gradient, (left, right) = jnp.atleast_2d(leaf), old.axes
        mean = MOMENTUM * old.mean + (1 - MOMENTUM) * gradient
        square = MEMORY * old.square + (1 - MEMORY) * (left.T @ gradient @ right) ** 2
        products = gradient @ gradient.T, gradient.T @ gradient
        sums = [MEMORY * total + each for total, each in zip(old.sums, products, strict=True)]
        size = jnp.sqrt(square / (1 - MEMORY**step)) + 1e-10
        found.append((left @ (left.T @ mean @ right / size) @ right.T).reshape(leaf.shape))
        new.append(Moments(mean, square, old.axes, sums))
    return jax.tree.unflatten(structure, found), new


@kernel(0)
def realigned(moments: list[Moments]) -> list[Moments]:
    """With the present eigenvectors, and the squares carried over to them."""

    def of(old: Moments) -> Moments:
        axes = [jnp.linalg.eigh(each)[1] for each in old.sums]
        left, right = ((before.T @ now) ** 2 for before, now in zip(old.axes, axes, strict=True))
        return old._replace(axes=axes, square=left.T @ old.square @ right)

    return list(map(of, moments))
