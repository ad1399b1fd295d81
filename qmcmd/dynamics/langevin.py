"""Langevin dynamics that counts the noise of the forces as part of its thermostat."""

from collections import deque
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcmd.dynamics.freedom import constraint_projector
from qmcmd.dynamics.integrator import Integrator
from qmcmd.errors import InputError

MEMORY = 50  # steps over which a calculator's force covariance is averaged
PROBE_EVERY = 10  # steps between repeated evaluations, for a calculator that reports no noise


class NoisyLangevin(Integrator):
    """The scheme of Attaccalite and Sorella. In mass-scaled coordinates, with force covariance C:

        gamma = friction + dt C / 2 T
        v' = exp(-gamma dt) v + (1 - exp(-gamma dt)) / gamma (F + eta),      x' = x + v' dt

    where eta has covariance T gamma^2 coth(gamma dt / 2) - C. Momenta lag half a step behind.

    C is the calculator's `force_covariance`. If it has none, C is estimated by computing the forces
    twice at the same positions, at first at every step and later at every tenth.

    Attributes:
        noise_share: the part of the friction that the noise causes, from 0 to 1.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        *,
        temperature_K: float,  # noqa: N803 (ASE's name)
        friction: float,
        rng: np.random.Generator | None = None,
        **options: Any,
    ) -> None:
        if not temperature_K > 0:
            raise InputError("The temperature must be positive.")
        self.temperature = units.kB * temperature_K
        self.rng = np.random.default_rng() if rng is None else rng
        self.noise_share = 0.0
        self._reported: deque[np.ndarray] = deque(maxlen=MEMORY)
        self._probed, self._probes = np.zeros((3 * len(atoms),) * 2), 0
        super().__init__(atoms, timestep, friction, **options)

    def begin_step(self) -> None:
        forces = self.atoms.get_forces()
        roots = np.repeat(np.sqrt(self.masses), 3)
        noises, modes = np.linalg.eigh(self._covariance(forces) / np.outer(roots, roots))
        noises = noises.clip(0)
        from_noise = self.dt * noises / (2 * self.temperature)
        gamma = np.maximum(self.friction + from_noise, 1e-14 / self.dt)
        self.noise_share = float(from_noise.sum() / gamma.sum())
        added = (self.temperature * gamma**2 / np.tanh(gamma * self.dt / 2) - noises).clip(0)

        def to_modes(array: np.ndarray) -> np.ndarray:
            return array.ravel() / roots @ modes

        push = to_modes(forces) + np.sqrt(added) * (self.rng.standard_normal(len(roots)) @ modes)
        velocities = np.exp(-gamma * self.dt) * to_modes(self.atoms.get_momenta())
        velocities -= np.expm1(-gamma * self.dt) / gamma * push
        self._drift((modes @ velocities * roots).reshape(-1, 3))

    def _covariance(self, forces: np.ndarray) -> np.ndarray:
        reported = getattr(self.atoms.calc, "force_covariance", None)
        if reported is not None:
            self._reported.append(reported)
            projector = constraint_projector(self.atoms)
            return projector @ np.mean(self._reported, axis=0) @ projector.T
        if self._probes < 10 * forces.size or self.nsteps % PROBE_EVERY == 0:
            self.atoms.calc.results = {}
            difference = (self.atoms.get_forces() - forces).ravel()
            self._probes += 1
            self._probed += (np.outer(difference, difference) / 2 - self._probed) / self._probes
        return self._probed

    def todict(self) -> dict[str, Any]:
        return {**super().todict(), "temperature_K": self.temperature / units.kB}
