"""Damped velocity Verlet, and what it shares with Langevin dynamics."""

import math
from typing import Any

import numpy as np
from ase import Atoms
from ase.md.md import MolecularDynamics

from qmcmd.core.ranks import Ranks
from qmcmd.errors import InputError


class Integrator(MolecularDynamics):
    """A step in two halves, so that a workflow can compute the forces between them."""

    def __init__(self, atoms: Atoms, timestep: float, friction: float, **options: Any) -> None:
        if not (timestep > 0 and friction >= 0):
            raise InputError("The time step must be positive, and the friction not negative.")
        self.friction = friction
        super().__init__(atoms, timestep, **options)

    def step(self) -> None:
        self.begin_step()
        self.end_step()

    def begin_step(self) -> None:
        """Use the forces at the current positions, and move the atoms."""
        raise NotImplementedError

    def end_step(self) -> None:
        """Use the forces at the new positions."""

    def _drift(self, momenta: np.ndarray) -> None:
        """Move for one time step. Momenta lose what the constraints take from the move."""
        # Ranks that share a calculator share one trajectory, whatever momenta each has drawn.
        if (world := getattr(self.atoms.calc, "world", None)) and isinstance(world, Ranks):
            momenta = world.broadcast(momenta)
        start = self.atoms.get_positions()
        self.atoms.set_positions(start + self.dt * momenta / self.masses)
        if self.atoms.constraints:
            momenta = (self.atoms.get_positions() - start) * self.masses / self.dt
        self.atoms.set_momenta(momenta, apply_constraint=False)

    def todict(self) -> dict[str, Any]:
        return {**super().todict(), "friction": self.friction}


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
