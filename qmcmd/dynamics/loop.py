"""The time steps of a run. Each depends on the seed and its number alone, so a run can resume."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcmd.analysis import diffusion, molecules
from qmcmd.dynamics import DampedVerlet, NoisyLangevin, barostat, langevin
from qmcmd.dynamics.freedom import DegreesOfFreedom, conserved_motions
from qmcmd.dynamics.integrator import Integrator
from qmcmd.dynamics.langevin import is_noiseless
from qmcmd.dynamics.rescaling import rescale_momenta
from qmcmd.io.frame import Frame
from qmcmd.settings import DAMPING, LANGEVIN_FRICTION, DynamicsSettings

FLUID_FRICTION = 5e-4  # 1 / fs; it reaches the motions that collisions do not


class Stepper:
    """At a temperature and with no friction given, the thermostat suits the phase.

    Langevin friction reaches every mode of a solid, but slows diffusion. So once the atoms have
    left their first sites, velocity rescaling takes over. Noisy forces keep the friction, which
    must outweigh their noise.
    """

    def __init__(self, atoms: Atoms, settings: DynamicsSettings, *seed: int) -> None:
        self.atoms, self.settings, self._seed = atoms, settings, seed
        self.dynamics = _integrator(atoms, settings, np.random.default_rng([*seed, 2]))
        self.step = 0  # the number of the geometry that the atoms are at
        self.freedom = DegreesOfFreedom(atoms, settings.temperature is not None)
        adapts = settings.temperature and settings.friction is None and atoms.pbc.any()
        self._sites = diffusion.Sites(Frame.of(atoms)) if adapts else None
        self._drifts = conserved_motions(atoms)
        self._partners: np.ndarray | None = None

    def arrive(self) -> None:
        """End the step that led here. The atoms' calculator has the forces."""
        if self.step:
            self.dynamics.end_step()
        offset = molecules.lifetime_steps(self.settings) % self.settings.every
        is_due = not self.step or self.step % self.settings.every == offset
        if offset and is_due and self.atoms.pbc.any():
            self._partners = molecules.partners(self.atoms)

    def frame_fields(self) -> dict[str, Any]:
        """What the dynamics adds to the frame of the step just ended."""
        return {"momenta": self.atoms.get_momenta(), "partners": self._partners}

    def leave(self) -> None:
        atoms, settings, dynamics = self.atoms, self.settings, self.dynamics
        random = np.random.default_rng([*self._seed, 1, self.step])
        thermal = (settings.temperature or 0) * units.kB
        if isinstance(dynamics, NoisyLangevin):
            dynamics.rng = random
        virial = 0.0 if settings.pressure is None else -atoms.get_stress()[:3].mean()
        flows = False
        if self._sites and is_noiseless(atoms.calc):
            moves = self._sites.displacements(atoms.positions, atoms.cell.array)
            flows = self._sites.are_left(moves)
            dynamics.friction = (FLUID_FRICTION if flows else LANGEVIN_FRICTION) / units.fs
        dynamics.begin_step()
        if flows:
            rescale_momenta(atoms, self.freedom.count, self._drifts, thermal, dynamics.dt, random)
        if settings.pressure is not None:
            kinetic = self.freedom.count * thermal / 2 or self.freedom.kinetic_energy(
                atoms.positions, atoms.get_momenta()
            )
            pressure = virial + 2 * kinetic / (3 * atoms.get_volume())
            wanted = settings.pressure * units.GPa
            barostat.rescale(atoms, pressure, wanted, thermal, dynamics.dt, random)
        self.step += 1

    def resume(self, frames: Sequence[Frame]) -> None:
        """Leave the last stored frame. The thermostat remembers earlier noise, so replay that."""
        every = self.settings.every
        for index in range(len(frames))[-langevin.MEMORY :]:
            skipped = [index * every - 1] if every > 1 and index else []
            for self.step in [*skipped, index * every]:
                frames[index].load_into(self.atoms)
                self.leave()


def _integrator(
    atoms: Atoms, settings: DynamicsSettings, random: np.random.Generator
) -> Integrator:
    timestep, temperature, friction = (
        settings.timestep * units.fs,
        settings.temperature,
        settings.friction,
    )
    if friction is None:
        friction = DAMPING if temperature is None else LANGEVIN_FRICTION
    if temperature is None:
        return DampedVerlet(atoms, timestep, friction / units.fs)
    if not atoms.get_momenta().any():
        normal = random.standard_normal((len(atoms), 3))
        atoms.set_momenta(normal * np.sqrt(units.kB * temperature * atoms.get_masses())[:, None])
    return NoisyLangevin(
        atoms, timestep, temperature_K=temperature, friction=friction / units.fs, rng=random
    )
