"""Each neighbour's part in an atom's moments is a harmonic times a channel. Here are both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.kernels.arrays import materialise, short_sum
from qmcmd.kernels.types import Array
from qmcmd.potential import radial
from qmcmd.potential.basis import Basis
from qmcmd.potential.harmonics import harmonics


class Factors(NamedTuple):
    directions: Array  # (3, M, K)
    harmonics: Array  # (M, harmonics, K)
    turning: list[Array]  # their slopes along x, y and z
    channels: Array  # (M, channels, K)
    stretching: Array  # their slopes in the distance
    repulsion: Array  # (M, K), the centre's half
    pushing: Array  # its slope in the distance


def is_weighted(basis: Basis) -> np.ndarray:
    return np.array(basis.channels)[:, None] % 2 == 1


def factors_of(basis: Basis, kind: Array, kinds: Array, vectors: Array, weights: Array) -> Factors:
    def of_distance(distance: Array) -> tuple[Array, Array]:
        channels = radial.channels(basis, kind, kinds, distance, weights)
        return channels, radial.repulsion(basis, kind, kinds, distance) / 2

    distance = materialise(jnp.sqrt(short_sum(vectors**2)))
    directions, highest = materialise(vectors / distance), int(np.sqrt(basis.moments[0].max()))
    (channels, repulsion), slopes = jax.jvp(of_distance, (distance,), (jnp.ones_like(distance),))
    angular, along = jax.linearize(lambda each: jnp.stack(harmonics(each, highest), 1), directions)
    axes = jnp.eye(3, dtype=vectors.dtype)[..., None, None]
    turns = materialise((axes - directions * directions[:, None]) / distance)
    turning = [along(each) for each in turns]
    return materialise(
        Factors(directions, angular, turning, channels, slopes[0], repulsion, slopes[1])
    )
