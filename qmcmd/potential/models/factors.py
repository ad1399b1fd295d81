"""Each neighbour's part in an atom's moments is a harmonic times a channel. Here are both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import materialise, short_sum
from qmcmd.core.kernels.types import Array
from qmcmd.potential.models import radial
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.harmonics import harmonics


class Factors(NamedTuple):
    directions: Array  # (3, M, K)
    harmonics: Array  # (M, harmonics, K)
    d_harmonics: list[Array]  # their slopes along x, y and z
    channels: Array  # (M, channels, K)
    d_channels: Array  # their slopes in the distance
    repulsion: Array  # (M, K), the centre's half
    d_repulsion: Array  # its slope in the distance


def is_weighted(basis: Basis) -> np.ndarray:
    return np.array(basis.channels)[:, None] % 2 == 1


def factors_of(basis: Basis, kind: Array, kinds: Array, vectors: Array, weights: Array) -> Factors:
    def of_distance(distance: Array) -> tuple[Array, Array]:
        channels = radial.channels(basis, kind, kinds, distance, weights)
        return channels, radial.repulsion(basis, kind, kinds, distance) / 2

    distance = materialise(jnp.sqrt(short_sum(vectors**2)))
    directions, highest = materialise(vectors / distance), int(np.sqrt(basis.moments[0].max()))
    (channels, repulsion), derivatives = jax.jvp(
        of_distance, (distance,), (jnp.ones_like(distance),)
    )
    angular, along = jax.linearize(lambda each: jnp.stack(harmonics(each, highest), 1), directions)
    axes = jnp.eye(3, dtype=vectors.dtype)[..., None, None]
    turns = materialise((axes - directions * directions[:, None]) / distance)
    d_harmonics = [along(each) for each in turns]
    return materialise(
        Factors(
            directions, angular, d_harmonics, channels, derivatives[0], repulsion, derivatives[1]
        )
    )
