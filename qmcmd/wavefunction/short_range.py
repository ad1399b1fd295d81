"""Sums of radial functions over each electron's neighbours.

    scalar_ci = sum_j F_c(r_ij)        vector_ci = sum_j F_c(r_ij) x_ij,      x_ij = r_i - r_j

Each F_c is a learned mix of Gaussians, one for each kind of neighbour: the same spin, the
opposite spin, and each element. Scalars are (channels, N), vectors (3, channels, N).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.kernels.arrays import short_sum
from qmcmd.kernels.forward_laplacian import PairDerivatives, mix
from qmcmd.kernels.pairs import PairsByTarget
from qmcmd.kernels.radial import by_spin, gaussian_derivatives, gaussians, pooled
from qmcmd.kernels.types import AnyArray, Array


class Neighbours(NamedTuple):
    """One set of sources (the electrons, or one element's nuclei) and its radial functions."""

    pairs: PairsByTarget
    exponents: AnyArray  # (B,)
    reach: Array | None
    scalar_weights: Array  # (kinds x B, channels)
    vector_weights: Array  # (kinds x B, channels)
    same_spin: np.ndarray | None = None  # (N, 1, N), where the sources are the electrons


def features(neighbours: Neighbours) -> tuple[Array, Array]:
    x, squares = neighbours.pairs
    basis = by_spin(
        neighbours.same_spin, gaussians(squares, neighbours.exponents, neighbours.reach)
    )
    return pooled(neighbours.scalar_weights, basis), pooled(neighbours.vector_weights, basis, x)


def feature_derivatives(neighbours: Neighbours) -> tuple[PairDerivatives, PairDerivatives]:
    """With primes for d/dt:  grad F = 2 F' x,  lap F = 6 F' + 4 t F'',

    d(F x_b)/dx_a = F delta_ab + 2 F' x_a x_b,  lap(F x) = (10 F' + 4 t F'') x.
    """
    x, squares = neighbours.pairs
    value, slope, curvature = gaussian_derivatives(squares, neighbours.exponents, neighbours.reach)
    value, slope, bend = (
        by_spin(neighbours.same_spin, part)
        for part in (value, slope, 6 * slope + 4 * squares * curvature)
    )
    for_scalars, for_vectors = neighbours.scalar_weights, neighbours.vector_weights
    identity = np.eye(3, dtype=x.dtype)
    if neighbours.same_spin is None:
        scalar_slopes = jnp.moveaxis(pooled(for_scalars, slope, 2 * x), 0, -1)[..., None]
        stretch = pooled(for_vectors, slope, 2 * x[:, None] * x)
        stretch += identity[:, :, None, None] * pooled(for_vectors, value)
        vector_slopes = jnp.moveaxis(stretch, 0, -1)[..., None]
    else:

        def over_images(terms: Array) -> Array:
            return short_sum(jnp.moveaxis(terms, -2, 0))

        along = 2 * x.swapaxes(0, 1)
        scalar_slopes = over_images(mix(for_scalars, slope)[:, :, None] * along)
        vector_slopes = over_images(
            identity.reshape(3, 1, 1, 3, 1, 1) * mix(for_vectors, value)[:, :, None]
            + mix(for_vectors, slope)[:, :, None] * (x[:, None, :, None] * along)
        )
    return (
        PairDerivatives(pooled(for_scalars, value), scalar_slopes, pooled(for_scalars, bend)),
        PairDerivatives(
            pooled(for_vectors, value, x), vector_slopes, pooled(for_vectors, bend + 4 * slope, x)
        ),
    )
