"""The only terms of log Psi that are not smooth at coalescence (Kato's cusps).

    u(r) = slope x (r - sqrt(r^2 + a^2)) x envelope

The slope is -Z at a nucleus, 1/2 for opposite spins and 1/4 for equal ones. r is the only odd
power before the envelope, so a smooth orbital can complete exp(-Z r) exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp

from qmcmd.compiler import stored
from qmcmd.hamiltonian.periodic import PairsByTarget
from qmcmd.types import AnyArray, Array
from qmcmd.wavefunction.radial import envelope, with_derivatives


class Cusps(NamedTuple):
    pairs: PairsByTarget
    slopes: AnyArray  # broadcasts to (N, K, S)
    lengths: AnyArray  # a; broadcasts to (N, K, S)
    reach: Array | None

    def _terms(self, squares: Array) -> Array:
        difference = -(self.lengths**2) / (jnp.sqrt(squares) + jnp.sqrt(squares + self.lengths**2))
        return self.slopes * difference * envelope(squares, self.reach)

    def value(self) -> Array:
        return stored(self._terms(self.pairs.squares)).sum()

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient (3, N) and the Laplacian in the targets' coordinates."""
        vectors, squares = self.pairs
        _, slope, curvature = with_derivatives(self._terms, squares)
        slope, bend = stored((slope, 6 * slope + 4 * squares * curvature))
        return jnp.sum(2 * slope * vectors, (2, 3)), stored(bend.sum((1, 2))).sum()
