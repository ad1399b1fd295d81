"""The only terms of log Psi that are not smooth at coalescence (Kato's cusps).

    u(r) = Gamma x (r - sqrt(r^2 + a^2)) x envelope

Gamma is -Z at a nucleus, 1/2 for opposite spins and 1/4 for equal ones. r is the only odd
power before the envelope, so a smooth orbital can complete exp(-Z r) exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp

from qmcmd.core.kernels.pairs import PairsByTarget
from qmcmd.core.kernels.radial import envelope
from qmcmd.core.kernels.types import AnyArray, Array


class Cusps(NamedTuple):
    pairs: PairsByTarget
    kato: AnyArray  # broadcasts to (N, K, S)
    lengths: AnyArray  # a; broadcasts to (N, K, S)
    reach: Array | None

    def u(self, squares: Array) -> Array:
        difference = -(self.lengths**2) / (jnp.sqrt(squares) + jnp.sqrt(squares + self.lengths**2))
        return self.kato * difference * envelope(squares, self.reach)
