"""The long-range pair Jastrow and backflow of a periodic cell, summed in reciprocal space.

    scalar_i = sum_j sum_G u(G) cos(G . x_ij)        vector_i = sum_j sum_G w(G) G sin(G . x_ij)

u and w fall as 1 / (volume G^2), as in the random phase approximation, times a learned function
of G rs. So they carry over between cells of any size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import computed_once, contract, materialise
from qmcmd.core.kernels.forward_laplacian import PairDerivatives
from qmcmd.core.kernels.types import Array
from qmcmd.core.kernels.waves import plane_waves
from qmcmd.core.lattice import UNIT_STRAINS, VOIGT

LARGEST_WAVE = 4.4  # in 1 / rs; shorter waves are within reach of the short-range functions
BASIS_SIZE = 5
Both = tuple[PairDerivatives, PairDerivatives]  # of the scalar and of the vector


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


def _sums(
    waves: Waves, cos: Array, sin: Array, kinds: tuple[int, int], for_u: Array, for_w: Array
) -> tuple[Array, Array]:
    """sum_jG factor u cos(G . x_ij) and sum_jG factor w sin(G . x_ij), each (factors, N).

    The factors are (factors, n). `kinds` multiplies the electrons' and the nuclei's part.
    """
    is_up = np.arange(len(cos)) < waves.up
    spins = np.stack([is_up, ~is_up]).astype(cos.dtype)

    @computed_once
    def fields(phase: Array, nuclear: Array) -> Array:
        """(u or w, spin, n)."""
        density = spins @ phase
        by_spin = waves.weights[:, :1] * density + waves.weights[:, 1:2] * density[::-1]
        return kinds[0] * by_spin + kinds[1] * (waves.weights[:, 2:] * nuclear).sum(1)[:, None]

    def felt(phase: Array, with_u: Array, with_w: Array) -> Array:
        rows = jnp.concatenate([for_u[:, None] * with_u, for_w[:, None] * with_w])
        return contract("ig,gsf->isf", phase, rows.T).T

    even, odd = fields(cos, waves.nuclei[0]), fields(sin, waves.nuclei[1])
    by_spin = felt(cos, even[0], -odd[1]) + felt(sin, odd[0], even[1])
    sums = jnp.where(is_up, by_spin[:, 0], by_spin[:, 1])
    return sums[: len(for_u)], sums[len(for_u) :]


def features(waves: Waves, electrons: Array) -> tuple[Array, Array]:
    """The scalar (1, N) and the vector (3, 1, N)."""
    g = waves.vectors
    scalar, vector = _sums(waves, *plane_waves(electrons, g), (1, 1), jnp.ones_like(g[:1]), g)
    return scalar, vector[:, None]


def feature_derivatives(waves: Waves, electrons: Array) -> tuple[Both, Both]:
    """First for the electrons as sources, then for the nuclei."""
    g = waves.vectors
    squares, outer = jnp.sum(g**2, axis=0), g[:, None] * g
    cos, sin = plane_waves(electrons, g)
    phases, turned = materialise((jnp.hstack([cos, sin]), jnp.hstack([sin, -cos])))

    def block(kind: int, targets: slice, sources: slice) -> Array:
        """(6, i, j): sum_G of w G_a G_b cos(G . x_ij), plus u G_a sin(G . x_ij) where a = b."""
        u, w = waves.weights[:, kind]
        factors = w * outer[*np.transpose(VOIGT)], jnp.vstack([u * g, 0 * g])
        even, odd = materialise([jnp.tile(each, 2)[:, None] for each in factors])
        rows = even * phases[targets] + odd * turned[targets]
        return contract("fig,gj->fij", rows, phases[sources].T)

    # The cosines are symmetric in i and j and the sines are not, so one product holds both.
    up, down = slice(waves.up), slice(waves.up, None)
    blocks = [[block(0, up, up), block(1, up, down)], [block(1, down, up), block(0, down, down)]]
    both = materialise(jnp.block(blocks))
    mirrored = materialise(both[:3].mT)
    tensor = jnp.vstack([(both[:3] + mirrored) / 2, both[3:]])[UNIT_STRAINS.argmax(0)]

    def assemble(
        kinds: tuple[int, int], scalar_jacobian: Array, vector_jacobian: Array, own: Array | float
    ) -> Both:
        with_laplacian = (
            jnp.stack([jnp.ones_like(squares), -squares]),
            jnp.vstack([g, -g * squares]),
        )
        scalar, vector = _sums(waves, cos, sin, kinds, *with_laplacian)
        scalars = (scalar[0], scalar_jacobian.swapaxes(0, 1), own + scalar[1])
        vectors = (vector[:3], vector_jacobian.swapaxes(1, 2), vector[3:])
        return (
            PairDerivatives(*(part[None] for part in scalars)),
            PairDerivatives(*(part[:, None] for part in vectors)),
        )

    even, odd = (waves.weights[:, None, 2:] * waves.nuclei).sum(2).swapaxes(0, 1)
    return (
        assemble(
            (1, 0),
            (mirrored - both[:3]) / 2,
            tensor,
            own=waves.weights[0, 0] @ squares,  # the term j = i is a constant
        ),
        assemble(
            (0, 1),
            (g @ (cos * odd[0] - sin * even[0]).T)[..., None],
            (outer @ (cos * even[1] + sin * odd[1]).T)[..., None],
            own=0.0,
        ),
    )
