"""H = -lap / 2 + Coulomb + pseudopotentials, for the optimisation and the measurement alike."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.core.ions import Ions
from qmcmd.core.kernels.types import Array, Derivatives, Geometry, State, Trial
from qmcmd.qmc.hamiltonian.coulomb import Coulomb, CoulombEnergy
from qmcmd.qmc.hamiltonian.semilocal import Ratio, Semilocal


class LocalEnergy(NamedTuple):
    total: Array  # (H Psi) / Psi; complex where Psi is
    kinetic: Array
    potential: CoulombEnergy
    derivatives: Derivatives


@dataclass(frozen=True)
class Hamiltonian:
    ions: Ions
    coulomb: Coulomb
    semilocal: Semilocal | None = None

    @classmethod
    def of(cls, ions: Ions, cell: np.ndarray | None, tolerance: float) -> "Hamiltonian":
        """With Ewald sums for a reduced cell, to `tolerance` Ha per electron."""
        coulomb = Coulomb.plan(tuple(ion.charge for ion in ions), cell, tolerance)
        return cls(ions, coulomb, Semilocal.plan(ions, cell))

    def covers(self, cell: np.ndarray | None) -> bool:
        """Whether its sums still reach far enough in a cell that has changed."""
        return self.coulomb.covers(cell) and (not self.semilocal or self.semilocal.covers(cell))

    @property
    def copies(self) -> int:
        """The workspace of a local energy, in evaluations of Psi. The Laplacian takes four."""
        return 4 + (self.semilocal.draws * len(self.semilocal.directions) if self.semilocal else 0)

    def local_energy(
        self, trial: Trial, state: State, electrons: Array, geometry: Geometry
    ) -> LocalEnergy:
        """Of one walker (N, 3), in Ha."""
        derivatives = trial.derivatives(state, electrons, geometry)
        kinetic = kinetic_energy(derivatives.gradient, derivatives.laplacian)
        potential = self.coulomb.evaluate(electrons, geometry)
        total = kinetic + potential.energy
        if self.semilocal is not None:
            ratio = ratio_to(trial, state, electrons, geometry)
            total += self.semilocal.energy(ratio, electrons, geometry)
        return LocalEnergy(total, kinetic, potential, derivatives)


def ratio_to(trial: Trial, state: State, electrons: Array, geometry: Geometry) -> Ratio:
    old = trial.signed_log_psi(state, electrons, geometry)

    def ratio(others: Array) -> Array:
        new = trial.signed_log_psi(state, others, geometry)
        return new[1] / old[1] * jnp.exp(new[0] - old[0])

    return ratio


def kinetic_energy(gradient: Array, laplacian: Array) -> Array:
    """-lap Psi / 2 Psi = -(lap log Psi + g . g) / 2, with g = grad log Psi of shape (N, 3)."""
    return -(laplacian + jnp.sum(gradient**2)) / 2
