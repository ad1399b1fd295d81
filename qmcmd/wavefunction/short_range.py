"""Sums of radial functions over each electron's neighbours.

    scalar_ci = sum_j F_c(r_ij)        vector_ci = sum_j F_c(r_ij) x_ij,      x_ij = r_i - r_j

Each F_c is a learned mix of Gaussians, one for each kind of neighbour: the same spin, the
opposite spin, and each element. Scalars are (channels, N), vectors (3, channels, N).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import stored
from qmcmd.hamiltonian.periodic import PairsByTarget, leading_sum
from qmcmd.types import AnyArray, Array
from qmcmd.wavefunction.jet import mix
from qmcmd.wavefunction.radial import gaussian_derivatives, gaussians


class Neighbours(NamedTuple):
    """One set of sources (the electrons, or one element's nuclei) and its radial functions."""

    pairs: PairsByTarget
    exponents: AnyArray  # (B,)
    reach: Array | None
    scalar_weights: Array  # (kinds x B, channels)
    vector_weights: Array  # (kinds x B, channels)
    same_spin: np.ndarray | None = None  # (N, 1, N), where the sources are the electrons


class PairDerivatives(NamedTuple):
    """A feature of each electron i, with its derivatives in the pair vectors x_ij."""

    value: Array  # (..., N)
    slopes: Array  # (..., N, 3, S): d/dx_ij; fixed sources are summed, so that S = 1
    laplacian: Array  # (..., N)


def _by_kind(neighbours: Neighbours, basis: Array) -> Array:
    """(B, N, K, S) -> (kinds x B, N, K, S), zero for the sources of another kind."""
    if neighbours.same_spin is None:
        return stored(basis)
    same = neighbours.same_spin
    kinds = np.stack([same, ~same])[:, None].astype(basis.dtype)
    return stored(stored(kinds * stored(basis)).reshape(-1, *basis.shape[1:]))


def _pool(weights: Array, basis: Array, moments: Array | None = None) -> Array:
    """sum_j moments (..., N, K, S) x F, as (..., channels, N). The mix comes after the sum."""
    terms = basis if moments is None else moments[..., None, :, :, :] * basis
    return stored(jnp.einsum("bc,...bi->...ci", weights, stored(terms.sum((-2, -1)))))


def features(neighbours: Neighbours) -> tuple[Array, Array]:
    x, squares = neighbours.pairs
    basis = _by_kind(neighbours, gaussians(squares, neighbours.exponents, neighbours.reach))
    return _pool(neighbours.scalar_weights, basis), _pool(neighbours.vector_weights, basis, x)


def feature_derivatives(neighbours: Neighbours) -> tuple[PairDerivatives, PairDerivatives]:
    """With primes for d/dt:  grad F = 2 F' x,  lap F = 6 F' + 4 t F'',

    d(F x_b)/dx_a = F delta_ab + 2 F' x_a x_b,  lap(F x) = (10 F' + 4 t F'') x.
    """
    x, squares = neighbours.pairs
    value, slope, curvature = gaussian_derivatives(squares, neighbours.exponents, neighbours.reach)
    value, slope, bend = (
        _by_kind(neighbours, part) for part in (value, slope, 6 * slope + 4 * squares * curvature)
    )
    for_scalars, for_vectors = neighbours.scalar_weights, neighbours.vector_weights
    identity = np.eye(3, dtype=x.dtype)
    if neighbours.same_spin is None:
        scalar_slopes = jnp.moveaxis(_pool(for_scalars, slope, 2 * x), 0, -1)[..., None]
        stretch = _pool(for_vectors, slope, 2 * x[:, None] * x)
        stretch += identity[:, :, None, None] * _pool(for_vectors, value)
        vector_slopes = jnp.moveaxis(stretch, 0, -1)[..., None]
    else:

        def over_images(terms: Array) -> Array:
            return leading_sum(jnp.moveaxis(terms, -2, 0))

        along = 2 * x.swapaxes(0, 1)
        scalar_slopes = over_images(mix(for_scalars, slope)[:, :, None] * along)
        vector_slopes = over_images(
            identity.reshape(3, 1, 1, 3, 1, 1) * mix(for_vectors, value)[:, :, None]
            + mix(for_vectors, slope)[:, :, None] * (x[:, None, :, None] * along)
        )
    return (
        PairDerivatives(_pool(for_scalars, value), scalar_slopes, _pool(for_scalars, bend)),
        PairDerivatives(
            _pool(for_vectors, value, x), vector_slopes, _pool(for_vectors, bend + 4 * slope, x)
        ),
    )
