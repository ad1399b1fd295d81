"""H = -lap / 2 + Coulomb + nonlocal terms, for the optimisation and the measurement alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.hamiltonian.coulomb import Coulomb, Potential
from qmcmd.hamiltonian.ions import Ions
from qmcmd.kernels.types import Array, Derivatives, Geometry, State, Trial

Ratio = Callable[[Array], Array]  # Psi at other electrons (N, 3), over Psi at the walker's
# (V Psi) / Psi of a Hermitian V, from the ratio, electrons, geometry and a random key.
NonlocalTerm = Callable[[Ratio, Array, Geometry, Array], Array]


class LocalEnergy(NamedTuple):
    total: Array  # (H Psi) / Psi; complex where Psi is
    kinetic: Array
    potential: Potential
    derivatives: Derivatives


@dataclass(frozen=True)
class Hamiltonian:
    ions: Ions
    coulomb: Coulomb
    nonlocal_terms: tuple[NonlocalTerm, ...] = ()

    @classmethod
    def of(cls, ions: Ions, cell: np.ndarray | None, tolerance: float) -> "Hamiltonian":
        """With Ewald sums for a reduced cell, to `tolerance` Ha per electron."""
        return cls(ions, Coulomb.plan(tuple(ion.charge for ion in ions), cell, tolerance))

    def local_energy(
        self, trial: Trial, state: State, electrons: Array, geometry: Geometry
    ) -> LocalEnergy:
        """Of one walker (N, 3), in Ha."""
        derivatives = trial.derivatives(state, electrons, geometry)
        kinetic = kinetic_energy(derivatives.gradient, derivatives.laplacian)
        potential = self.coulomb.evaluate(electrons, geometry)
        ratio = ratio_to(trial, state, electrons, geometry)
        total = kinetic + potential.energy + self.nonlocal_energy(ratio, electrons, geometry)
        return LocalEnergy(total, kinetic, potential, derivatives)

    def nonlocal_energy(self, ratio: Ratio, electrons: Array, geometry: Geometry) -> Array:
        """The walker's own last digits are the seed, so no random stream need reach a kernel."""
        digits = jax.lax.bitcast_convert_type(electrons.sum().astype(float), jnp.uint64)
        keys = jax.random.split(jax.random.key(digits), len(self.nonlocal_terms))
        terms = zip(self.nonlocal_terms, keys, strict=True)
        return sum((term(ratio, electrons, geometry, key) for term, key in terms), jnp.zeros(()))


def ratio_to(trial: Trial, state: State, electrons: Array, geometry: Geometry) -> Ratio:
    def ratio(others: Array) -> Array:
        new, old = (trial.signed_log_psi(state, x, geometry) for x in (others, electrons))
        return new[1] / old[1] * jnp.exp(new[0] - old[0])

    return ratio


def kinetic_energy(gradient: Array, laplacian: Array) -> Array:
    """-lap Psi / 2 Psi = -(lap log Psi + g . g) / 2, with g = grad log Psi of shape (N, 3)."""
    return -(laplacian + jnp.sum(gradient**2)) / 2
