"""Damped velocity Verlet."""

import math
from typing import Any

from ase import Atoms

from qmcmd.dynamics.integrator import Integrator


class DampedVerlet(Integrator):
    """dp/dt = F - friction p, to second order: a Verlet step between two half dampings.

    `timestep` and `friction` are in ASE's units, such as `0.5 * units.fs` and `0.2 / units.fs`.
    Further options are those of ASE's `MolecularDynamics`.
    """

    def __init__(
        self, atoms: Atoms, timestep: float, friction: float = 0.0, **options: Any
    ) -> None:
        super().__init__(atoms, timestep, friction, **options)

    def begin_step(self) -> None:
        self._drift(self._damping() * self.atoms.get_momenta() + self._kick())

    def end_step(self) -> None:
        self.atoms.set_momenta(self._damping() * (self.atoms.get_momenta() + self._kick()))

    def _damping(self) -> float:
        return math.exp(-self.friction * self.dt / 2)

    def _kick(self) -> Any:
        return self.dt / 2 * self.atoms.get_forces(md=True)
