"""Langevin dynamics that counts the noise of the forces as part of its thermostat."""

import contextlib
import warnings
from collections import deque
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcmd.core.mpi import MPIRanks, launched_ranks
from qmcmd.dynamics.freedom import constraint_projector
from qmcmd.dynamics.integrator import Integrator
from qmcmd.errors import InputError

MEMORY = 50  # steps over which a calculator's force covariance is averaged
PROBE_EVERY = 10  # steps between repeated evaluations, for a calculator that reports no noise
STIFFEST = 72.0  # eV / Å^2: the mass of an atom in H2 times its squared frequency
MOST_EXCESS = 0.03  # of the temperature


class NoisyLangevin(Integrator):
    """The scheme of Attaccalite and Sorella. In mass-scaled coordinates, with force covariance C:

        gamma = friction + dt C / 2 T
        v' = exp(-gamma dt) v + (1 - exp(-gamma dt)) / gamma (F + eta),      x' = x + v' dt
        eta = sqrt(2 T friction / dt) (xi + xi') / 2

    xi and xi' are the normal numbers of this step and the one before, as in Grønbech-Jensen,
    Mol. Phys. 118, e1662506 (2020). A harmonic mode's positions then sample T at any time step.
    The forces' own noise has no such memory, and its share heats a mode by (omega dt / 2)^2. A
    warning says when that can pass 3%. Momenta lag half a step behind, and are scaled to sample T.

    C is the calculator's `force_covariance`. The number 0 says that there is no noise. If it has
    none, C is estimated by computing the forces twice at the same positions, at first at every step
    and later at every tenth.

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
        self.rng = np.random.default_rng(_shared_seed()) if rng is None else rng
        self.noise_share = 0.0
        self.advice: str | None = None  # set once the noise is too large
        self._normal: np.ndarray | None = None
        self._reported: deque[np.ndarray] = deque(maxlen=MEMORY)
        self._probed: Any = 0.0
        self._probes = 0
        super().__init__(atoms, timestep, friction, **options)

    def step(self) -> None:
        advised = self.advice
        super().step()
        if self.advice and not advised:
            warnings.warn(self.advice, stacklevel=2)

    def begin_step(self) -> None:
        forces = self.atoms.get_forces()
        roots = np.repeat(np.sqrt(self.masses), 3)
        from_noise, modes = self._noise_modes(forces, roots)
        gamma = np.maximum(self.friction + from_noise, 1e-14 / self.dt)
        self.noise_share = float(from_noise.sum() / gamma.sum())
        decay, response = np.exp(-gamma * self.dt), -np.expm1(-gamma * self.dt) / gamma
        # The root mean square of v, over that of a thermal velocity.
        slowing = np.sqrt(response / self.dt * (1 + from_noise / gamma * (1 - decay) / (1 + decay)))

        def turned(array: np.ndarray) -> np.ndarray:
            return array if modes is None else array @ modes

        def to_modes(array: np.ndarray) -> np.ndarray:
            return turned(array.ravel() / roots)

        def from_modes(array: np.ndarray) -> np.ndarray:
            return ((array if modes is None else modes @ array) * roots).reshape(-1, 3)

        force = to_modes(forces) + turned(self._random_force())
        momenta = to_modes(self.atoms.get_momenta())
        self._drift(from_modes(decay * slowing * momenta + response * force))
        thermal = from_modes(to_modes(self.atoms.get_momenta()) / slowing)
        self.atoms.set_momenta(thermal, apply_constraint=False)

    def _noise_modes(self, forces: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, Any]:
        """The friction that the noise calls for, and its modes; None without noise."""
        if is_noiseless(self.atoms.calc):
            return np.zeros(len(roots)), None
        covariance = self._covariance(forces)
        heating = self.dt * covariance / np.outer(roots, roots) / (2 * self.temperature)
        self._check(np.diag(heating), roots**2)
        from_noise, modes = np.linalg.eigh(heating)
        return from_noise.clip(0), modes

    def _random_force(self) -> np.ndarray:
        before, self._normal = self._normal, self.rng.standard_normal(3 * len(self.atoms))
        if before is None:
            before = self.rng.standard_normal(len(self._normal))
        return np.sqrt(2 * self.temperature * self.friction / self.dt) * (before + self._normal) / 2

    def _check(self, from_noise: np.ndarray, masses: np.ndarray) -> None:
        """Where noise is all of the thermostat, the error of C itself passes 3% too."""
        fractions = from_noise / (self.friction + from_noise + 1e-300)
        excess = fractions * np.maximum(STIFFEST / masses * self.dt**2 / 4, MOST_EXCESS / 0.9)
        is_known = bool(self._reported) or self._probes >= PROBE_EVERY
        if excess.max() > MOST_EXCESS and is_known and not self.advice:
            self.advice = (
                f"The forces' noise causes up to {fractions.max():.0%} of the friction, so the "
                f"positions may miss the temperature by more than {MOST_EXCESS:.0%}. Take more "
                "samples, or a shorter time step."
            )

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


def is_noiseless(calculator: Any) -> bool:
    """Whether it says so, with the number 0 as its `force_covariance`."""
    return bool(np.isscalar(getattr(calculator, "force_covariance", None)))


def _shared_seed() -> int:
    """A fresh seed, and the same on all the ranks of a script under mpiexec."""
    seed = int(np.random.default_rng().integers(2**63))
    if (launched := launched_ranks()) > 1:
        with contextlib.suppress(InputError):  # without MPI, the processes have nothing to share
            return MPIRanks(launched).broadcast(seed)
    return seed
