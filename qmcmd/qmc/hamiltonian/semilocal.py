"""The pseudopotentials' part of the local energy, beyond -(Z - core) / r.

For a pair x = r_i - R_I of length r, and directions n on the sphere,

    local(r) + sum_l channel_l(r) (2 l + 1) <P_l(n . x / r) Psi(r_i -> R_I + r n) / Psi>_n

With backflow each direction is a whole new Psi. So only a few pairs are drawn, with weights that
keep the mean, and the quadrature is turned at random, which makes it exact on average.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core import lattice
from qmcmd.core.ions import Ions, species
from qmcmd.core.kernels.compiler import chunk_size
from qmcmd.core.kernels.pairs import pairs
from qmcmd.core.kernels.types import Array, Geometry
from qmcmd.core.lattice import Triple
from qmcmd.core.pseudopotentials import NEGLIGIBLE, radial

Ratio = Callable[[Array], Array]  # Psi at other electrons (N, 3), over Psi at the walker's
DRAWN_FRACTION = 0.18  # of the valence electrons; about so many lie in the cores at a time
GOLDEN = (1 + 5**0.5) / 2
TETRAHEDRON = np.vstack([np.ones(3), 2 * np.eye(3) - 1]) / 3**0.5  # exact to degree 2
OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])  # to degree 3
ICOSAHEDRON = np.array(  # to degree 5
    [np.roll([0, a, b * GOLDEN], turn) for a in (1, -1) for b in (1, -1) for turn in range(3)]
) / math.hypot(1, GOLDEN)


@dataclass(frozen=True)
class Semilocal:
    ions: Ions
    images: Triple

    @classmethod
    def plan(cls, ions: Ions, cell: np.ndarray | None) -> "Semilocal | None":
        """For a reduced cell; None with all electrons."""
        reaches = [ion.potential.reach for ion in set(ions) if ion.potential]
        if not reaches:
            return None
        return cls(ions, (1, 1, 1) if cell is None else lattice.image_counts(cell, max(reaches)))

    def covers(self, cell: np.ndarray | None) -> bool:
        needed = self.plan(self.ions, cell)
        return needed is None or all(np.less_equal(needed.images, self.images))

    @property
    def orders(self) -> int:
        return max(len(ion.potential.channels) for ion in self.ions if ion.potential)

    @property
    def directions(self) -> np.ndarray:
        return {1: TETRAHEDRON, 2: OCTAHEDRON}.get(self.orders, ICOSAHEDRON)

    @property
    def draws(self) -> int:
        """Of pairs, for each walker."""
        valence = sum(ion.charge for ion in self.ions if ion.potential and ion.potential.channels)
        return valence and 1 + math.ceil(DRAWN_FRACTION * valence)

    def energy(self, ratio: Ratio, electrons: Array, geometry: Geometry) -> Array:
        """Of one walker (N, 3), in Ha; complex where Psi is."""
        total, vectors, channels = jnp.zeros(()), [], []
        for ion, members in zip(*species(self.ions), strict=True):
            assert ion.potential is not None
            x, squares = pairs(electrons, geometry.nuclei[members], geometry.cell, self.images)
            total += radial(ion.potential.local, squares, jnp).sum()
            if given := ion.potential.channels:
                padded = given + ((),) * (self.orders - len(given))
                vectors.append(x.reshape(3, -1))
                channels.append(jnp.stack([radial(t, squares.ravel(), jnp) for t in padded]))
        if not self.orders:
            return total
        return total + self._nonlocal(ratio, electrons, jnp.hstack(vectors).T, jnp.hstack(channels))

    def _nonlocal(self, ratio: Ratio, electrons: Array, vectors: Array, channels: Array) -> Array:
        """From all pairs' vectors (P, 3) and channels (L, P), where the electron runs fastest."""
        count = min(self.draws, len(vectors))
        # The walker's own last digits are the seed, so no random stream need reach a kernel.
        # They are summed as integers, whose order does not matter, so that all devices agree.
        digits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(electrons), jnp.uint64).sum()
        uniform = jax.random.uniform(jax.random.key(digits), (4,))
        sizes = jax.lax.stop_gradient(jnp.abs(channels).sum(0)) + NEGLIGIBLE
        drawn, chances = draw(sizes, count, uniform[0])

        x, points = vectors[drawn], self.directions @ rotation(uniform[1:])
        r = jnp.linalg.norm(x, axis=1, keepdims=True)
        kernels = legendre(x / r @ points.T, len(channels))
        weights = jnp.einsum("lk,lkq->kq", channels[:, drawn] / chances, kernels) / len(points)
        is_moved = (drawn % len(electrons))[:, None] == np.arange(len(electrons))
        steps = r[:, None] * points - x[:, None]
        moved = electrons + is_moved[:, None, :, None] * steps[:, :, None]
        chunk = chunk_size(weights.size, len(electrons) ** 2)
        ratios = jax.lax.map(ratio, moved.reshape(-1, *electrons.shape), batch_size=chunk)
        return jnp.sum(weights.ravel() * ratios)


def draw(sizes: Array, count: int, uniform: Array) -> tuple[Array, Array]:
    """`count` distinct indices and their chances, which go as the `sizes` but end at 1.

    They are evenly spaced along the sum of the chances (Madow's systematic sampling).
    """
    largest = jax.lax.top_k(sizes, count)[0]
    rest = sizes.sum() - jnp.cumsum(largest) + largest
    chances = jnp.minimum(sizes / jnp.min(rest / (count - np.arange(count))), 1)
    drawn = jnp.sum(jnp.cumsum(chances)[:-1] <= (np.arange(count) + uniform)[:, None], axis=1)
    return drawn, chances[drawn]


def rotation(uniform: Array) -> Array:
    """Three uniform numbers give a uniform rotation, through a unit quaternion (Shoemake)."""
    lengths, angles = jnp.sqrt(jnp.stack([uniform[0], 1 - uniform[0]])), 2 * np.pi * uniform[1:]
    quaternion = jnp.concatenate([lengths * jnp.cos(angles), lengths * jnp.sin(angles)])
    w, v = quaternion[0], quaternion[1:]
    return (w**2 - v @ v) * np.eye(3) + 2 * jnp.outer(v, v) + 2 * w * jnp.cross(np.eye(3), v)


def legendre(cosines: Array, orders: int) -> Array:
    """(2 l + 1) P_l for l below `orders`, along a new leading axis."""
    p = [jnp.ones_like(cosines), cosines]
    for n in range(1, orders - 1):
        p.append(((2 * n + 1) * cosines * p[n] - n * p[n - 1]) / (n + 1))
    return jnp.stack([(2 * n + 1) * p[n] for n in range(orders)])
