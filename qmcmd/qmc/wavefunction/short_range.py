"""Sums of radial functions over each electron's neighbours.

    scalar_ci = sum_j F_c(r_ij)        vector_ci = sum_j F_c(r_ij) x_ij,      x_ij = r_i - r_j

Each F_c is a learned mix of Gaussians, one for each kind of neighbour: the same spin, the
opposite spin, and each element. Scalars are (channels, N), vectors (3, channels, N).

In a cell the vectors also hold r x. The Jastrow factor gives every partial wave of a close pair
the cusp of the lowest, and a backflow of that form corrects the next one's. Equal spins go
without: their lowest wave is a p wave, whose cusp it would spoil.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from qmcmd.core.kernels.arrays import materialise
from qmcmd.core.kernels.forward_laplacian import PairDerivatives
from qmcmd.core.kernels.pairs import PairsByTarget
from qmcmd.core.kernels.radial import RadialBasis, by_spin, pooled, pooled_jacobians
from qmcmd.core.kernels.types import Array

ODD_WIDTHS = np.array([0.6])  # bohr, for hydrogen


class Neighbours(NamedTuple):
    """One set of sources (the electrons, or one element's nuclei) and its radial functions."""

    pairs: PairsByTarget
    basis: RadialBasis
    scalar_weights: Array  # (kinds x B, channels)
    vector_weights: Array  # (kinds x B, channels)
    same_spin: np.ndarray | None = None  # (N, 1, N), where the sources are the electrons


@cache
def even_tempered(size: int, narrowest: float, widest: float) -> tuple[np.ndarray, np.ndarray]:
    """Exponents (size,) of Gaussians, and a matrix that makes them nearly orthonormal.

    Neighbouring Gaussians are almost parallel. Weights that act through the matrix (size, size)
    give independent features from the start, and a well-conditioned optimisation.
    """
    exponents = np.geomspace(narrowest, widest, size) ** -2.0
    radii = np.linspace(0, 1.5 * widest, 400)
    table = np.exp(-(radii[:, None] ** 2) * exponents)
    gradients = 2 * radii[:, None] * exponents * table
    # Gradients count in the norm, so sharp functions, which cost kinetic energy, start small.
    values, vectors = np.linalg.eigh((table.T @ table + 4 * gradients.T @ gradients) / len(radii))
    return exponents, (vectors / np.sqrt(values + 1e-3 * values[-1])) @ vectors.T


def features(neighbours: Neighbours) -> tuple[Array, Array]:
    pairs, radial, for_scalars, for_vectors, same_spin = neighbours
    moments = radial.moments(pairs, same_spin)
    return materialise((for_scalars.T @ moments[0], for_vectors.T @ moments[1:]))


def feature_derivatives(neighbours: Neighbours) -> tuple[PairDerivatives, PairDerivatives]:
    """With primes for d/dt:  grad F = 2 F' x,  lap F = 6 F' + 4 t F'',

    d(F x_b)/dx_a = F delta_ab + 2 F' x_a x_b,  lap(F x) = (10 F' + 4 t F'') x.
    """
    (x, squares), radial, for_scalars, for_vectors, same_spin = neighbours
    value, first, second = radial.derivatives(squares)
    laplacians = 6 * first + 4 * squares * second
    value, first, laplacians = (by_spin(same_spin, part) for part in (value, first, laplacians))
    weights, summed = (for_scalars, for_vectors), same_spin is None
    of_scalars, of_vectors = pooled_jacobians(weights, value, first, x, summed)
    laplacian = pooled(for_vectors, laplacians + 4 * first, x)
    return (
        PairDerivatives(pooled(for_scalars, value), of_scalars, pooled(for_scalars, laplacians)),
        PairDerivatives(pooled(for_vectors, value, x), of_vectors, laplacian),
    )
