"""Sums of radial functions over each electron's neighbours.

    scalar_ic = sum_j F_c(r_ij)        vector_ic = sum_j F_c(r_ij) x_ij,      x_ij = r_i - r_j

Each F_c is a learned mix of Gaussians, one for each kind of neighbour: the same spin, the
opposite spin, and each element. Scalars are (N, channels), vectors (3, N, channels).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.hamiltonian.periodic import Pairs
from qmcmd.types import AnyArray, Array
from qmcmd.wavefunction.radial import gaussians, with_derivatives


class Neighbours(NamedTuple):
    """One set of sources (the electrons, or one element's nuclei) and its radial functions."""

    pairs: Pairs
    exponents: AnyArray  # (B,)
    reach: Array | None
    scalar_weights: Array  # (kinds x B, channels)
    vector_weights: Array  # (kinds x B, channels)
    up: int | None = None  # the number of up spins, where the sources are the electrons


class Derivatives(NamedTuple):
    """Sums over sources with their derivatives in the pair vectors."""

    value: Array  # (..., N, channels)
    slopes: Array  # (3, S, ..., N, channels): for each source, d/dx_ij
    laplacian: Array  # (..., N, channels)


def _pool(neighbours: Neighbours, moments: Array, basis: Array) -> Array:
    """sum_j moments (C, K, j, i) x basis (K, j, i, B), as (C, i, kinds x B)."""

    def over(sources: slice) -> Array:
        return jnp.einsum("cksi,ksib->cib", moments[:, :, sources], basis[:, sources])

    if neighbours.up is None:
        return over(slice(None))
    from_up, from_down = over(slice(neighbours.up)), over(slice(neighbours.up, None))
    is_up = np.arange(moments.shape[-1])[:, None] < neighbours.up
    same, opposite = jnp.where(is_up, from_up, from_down), jnp.where(is_up, from_down, from_up)
    return jnp.concatenate([same, opposite], axis=-1)


def features(neighbours: Neighbours) -> tuple[Array, Array]:
    """Pools the Gaussians first, so that no matrix product runs per pair."""
    vectors, squares = neighbours.pairs
    basis = gaussians(squares, neighbours.exponents, neighbours.reach)
    pooled = _pool(neighbours, jnp.concatenate([jnp.ones_like(vectors[:1]), vectors]), basis)
    return pooled[0] @ neighbours.scalar_weights, pooled[1:] @ neighbours.vector_weights


def feature_derivatives(neighbours: Neighbours) -> tuple[Derivatives, Derivatives]:
    """With primes for d/dt:  grad F = 2 F' x,  lap F = 6 F' + 4 t F'',

    d(F x_b)/dx_a = F delta_ab + 2 F' x_a x_b,  lap(F x) = (10 F' + 4 t F'') x.
    """
    vectors, squares = neighbours.pairs
    value, slope, curvature = with_derivatives(
        lambda t: gaussians(t, neighbours.exponents, neighbours.reach), squares
    )
    bend = 6 * slope + 4 * squares[..., None] * curvature

    def mixed(basis: Array, weights: Array) -> Array:
        if neighbours.up is None:
            return basis @ weights
        is_up = np.arange(squares.shape[-1]) < neighbours.up
        same, opposite = jnp.split(weights, 2)
        return jnp.where((is_up[:, None] == is_up)[..., None], basis @ same, basis @ opposite)

    x, weights = vectors[..., None], neighbours.scalar_weights
    scalars, displacements = features(neighbours)
    scalar_slopes = jnp.sum(2 * x * mixed(slope, weights), axis=1)
    scalar_laplacian = _pool(neighbours, jnp.ones_like(vectors[:1]), bend)[0] @ weights

    weights = neighbours.vector_weights
    identity = np.eye(3, dtype=x.dtype).reshape(3, 1, 1, 3, 1, 1)
    outer = x[:, :, :, None] * jnp.moveaxis(x, 0, 2)
    slopes = (
        identity * mixed(value, weights)[:, :, None] + 2 * outer * mixed(slope, weights)[:, :, None]
    )
    laplacian = _pool(neighbours, vectors, bend + 4 * slope) @ weights
    return (
        Derivatives(scalars, scalar_slopes, scalar_laplacian),
        Derivatives(displacements, slopes.sum(1), laplacian),
    )
