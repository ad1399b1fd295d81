"""The time steps of a run. Each depends on the seed and its number alone, so a run can resume."""

import numpy as np
from ase import Atoms, units

from qmcmd.dynamics import DampedVerlet, NoisyLangevin, barostat, langevin
from qmcmd.dynamics.integrator import Integrator
from qmcmd.inputs.config import DynamicsSettings
from qmcmd.storage.frame import Frame


class Stepper:
    def __init__(self, atoms: Atoms, settings: DynamicsSettings, *seed: int) -> None:
        self.atoms, self.settings, self._seed = atoms, settings, seed
        self.dynamics = _integrator(atoms, settings, np.random.default_rng([*seed, 2]))
        self.step = 0  # the number of the geometry that the atoms are at

    def arrive(self) -> None:
        """End the step that led here. The atoms' calculator has the forces."""
        if self.step:
            self.dynamics.end_step()

    def leave(self) -> None:
        atoms, settings = self.atoms, self.settings
        random = np.random.default_rng([*self._seed, 1, self.step])
        if isinstance(self.dynamics, NoisyLangevin):
            self.dynamics.rng = random
        virial = 0.0 if settings.pressure is None else -atoms.get_stress()[:3].mean()
        self.dynamics.begin_step()
        if settings.pressure is not None:
            wanted = settings.pressure * units.GPa, (settings.temperature or 0) * units.kB
            if settings.temperature is None:
                virial += 2 * atoms.get_kinetic_energy() / (3 * atoms.get_volume())
            barostat.rescale(atoms, virial, *wanted, self.dynamics.dt, random)
        self.step += 1

    def resume(self, frames: list[Frame]) -> None:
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
        friction = 0.2 if temperature is None else 0.02
    if temperature is None:
        return DampedVerlet(atoms, timestep, friction / units.fs)
    if not atoms.get_momenta().any():
        normal = random.standard_normal((len(atoms), 3))
        atoms.set_momenta(normal * np.sqrt(units.kB * temperature * atoms.get_masses())[:, None])
    return NoisyLangevin(
        atoms, timestep, temperature_K=temperature, friction=friction / units.fs, rng=random
    )
