"""The long-range pair Jastrow and backflow of a periodic cell, summed in reciprocal space.

    scalar_i = sum_j sum_G u(G) cos(G . x_ij)        vector_i = sum_j sum_G w(G) G sin(G . x_ij)

u and w fall as 1 / (volume G^2), as in the random phase approximation, times a learned function
of G rs. So they carry over between cells of any size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.hamiltonian.periodic import plane_waves
from qmcmd.types import Array
from qmcmd.wavefunction.short_range import Derivatives

LARGEST_WAVE = 4.4  # in 1 / rs; shorter waves are within reach of the short-range functions
BASIS_SIZE = 5


class Waves(NamedTuple):
    vectors: Array  # (3, n)
    weights: Array  # (2, kinds, n): u and w, for the same spin, the opposite spin, each element
    nuclei: Array  # (2, elements, n): sums of cos and sin of G . R
    up: int


def radial_basis(vectors: Array, rs: Array, electrons: int) -> Array:
    """(BASIS_SIZE, n) functions of |G| that vanish smoothly at LARGEST_WAVE / rs."""
    scaled = jnp.sqrt(jnp.sum(vectors**2, axis=0)) * rs / LARGEST_WAVE
    centres = np.linspace(0.2, 0.9, BASIS_SIZE, dtype=vectors.dtype)[:, None]
    bumps = jnp.exp(-(((scaled - centres) * BASIS_SIZE) ** 2))
    return bumps * jnp.maximum(1 - scaled**8, 0) ** 2 / (electrons * scaled**2)


def _sums(waves: Waves, cos: Array, sin: Array, kinds: tuple[int, int]) -> tuple[Array, Array]:
    """sum_j u cos(G . x_ij) and sum_j w sin(G . x_ij), each (N, n).

    `kinds` multiplies the electrons' and the nuclei's share.
    """
    is_up = np.arange(len(cos))[:, None] < waves.up
    spins = np.hstack([is_up, ~is_up]).T.astype(cos.dtype)

    def fields(phase: Array, nuclear: Array) -> Array:
        density = spins @ phase
        by_spin = waves.weights[:, :1] * density + waves.weights[:, 1:2] * density[::-1]
        by_spin = kinds[0] * by_spin + kinds[1] * (waves.weights[:, 2:] * nuclear).sum(1)[:, None]
        return jnp.where(is_up, by_spin[:, :1], by_spin[:, 1:])

    even, odd = fields(cos, waves.nuclei[0]), fields(sin, waves.nuclei[1])
    return cos * even[0] + sin * odd[0], sin * even[1] - cos * odd[1]


def features(waves: Waves, electrons: Array) -> tuple[Array, Array]:
    """The scalar (N, 1) and the vector (3, N, 1)."""
    scalar, vector = _sums(waves, *plane_waves(electrons, waves.vectors), kinds=(1, 1))
    return scalar.sum(-1, keepdims=True), (vector @ waves.vectors.T).T[..., None]


def feature_derivatives(
    waves: Waves, electrons: Array
) -> tuple[tuple[Derivatives, Derivatives], tuple[Derivatives, Derivatives]]:
    """Scalar and vector derivatives, first for the electrons as sources, then for the nuclei."""
    g, count = waves.vectors, len(electrons)
    squares, outer = jnp.sum(g**2, axis=0), g[:, None] * g
    cos, sin = plane_waves(electrons, g)
    phases, turned = jnp.hstack([cos, sin]), jnp.hstack([sin, -cos])

    def between_electrons(weights: Array, factors: Array, targets: Array) -> Array:
        """sum_G weight factor (target_i . phase_j), as (factors..., j, i)."""
        is_up = np.arange(count)[:, None] < waves.up
        blocks = []
        for spin, rows in enumerate((slice(waves.up), slice(waves.up, None))):
            sources = phases * jnp.tile(jnp.where(is_up, weights[spin], weights[1 - spin]), 2)
            scaled = targets[rows] * jnp.tile(factors, 2)[..., None, :]
            blocks.append(jnp.einsum("jg,...ig->...ji", sources, scaled))
        return jnp.concatenate(blocks, axis=-1)

    def assemble(
        kinds: tuple[int, int], scalar_slopes: Array, vector_slopes: Array, own: Array | float
    ) -> tuple[Derivatives, Derivatives]:
        scalar, vector = _sums(waves, cos, sin, kinds)
        scalars = (scalar.sum(-1), scalar_slopes, own - scalar @ squares)
        vectors = (g @ vector.T, jnp.moveaxis(vector_slopes, 1, 2), -(g * squares) @ vector.T)
        return (
            Derivatives(*(part[..., None] for part in scalars)),
            Derivatives(*(part[..., None] for part in vectors)),
        )

    even, odd = (waves.weights[:, None, 2:] * waves.nuclei).sum(2).swapaxes(0, 1)
    return (
        assemble(
            (1, 0),
            -between_electrons(waves.weights[0], g, turned),
            between_electrons(waves.weights[1], outer, phases),
            own=waves.weights[0, 0] @ squares,  # the term j = i is a constant
        ),
        assemble(
            (0, 1),
            (g @ (cos * odd[0] - sin * even[0]).T)[:, None],
            (outer @ (cos * even[1] + sin * odd[1]).T)[:, :, None],
            own=0.0,
        ),
    )
