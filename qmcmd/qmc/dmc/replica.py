"""One independent estimate of the correction: a few walkers at one twist, occupation and volume."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qmcmd.core.kernels.types import Geometry
from qmcmd.qmc.dmc import weights
from qmcmd.qmc.dmc.walk import Walk, walk
from qmcmd.qmc.sampling.sampler import Target
from qmcmd.qmc.vmc.state import VMCState
from qmcmd.qmc.wavefunction import occupied
from qmcmd.qmc.wavefunction.bands import Bands

BURN_IN, LENGTH = 0.5, 5.0  # projection times
TIMES = 0.5 ** np.arange(5, -1, -1)  # the fractions of it at which the correction is given


class Replica(NamedTuple):
    vmc: VMCState
    random: np.random.Generator
    between: Callable[[], None]  # called every few steps

    def start(self, twist: int, walkers: int, scale: float = 1.0) -> tuple[Target, np.ndarray]:
        """At the same parameters, with all lengths times `scale`; and electrons from VMC's."""
        (setup, psi, *_), pool = self.vmc, self.vmc.walkers.electrons[twist]
        chosen = self.random.choice(len(pool), walkers, replace=walkers > len(pool))
        cell = None if setup.system.cell is None else scale * setup.system.cell
        geometry = Geometry(scale * setup.system.positions, cell, setup.twists[twist])
        state = Bands(psi.model, psi.parameters, geometry, len(setup.twists) > 1).state
        electrons, model = scale * pool[chosen], psi.model
        if state.bands:
            model, state = occupied.drawn(model, state, geometry, electrons[0], self.random)
        return Target(model, state, geometry), electrons

    def walk(
        self,
        start: tuple[Target, np.ndarray],
        timestep: float,
        time: float,
        may_cross: bool = False,
    ) -> Walk:
        hamiltonian, (target, electrons) = self.vmc.setup.hamiltonian, start
        return walk(
            target, hamiltonian, electrons, timestep, time, self.random, self.between, may_cross
        )

    def corrections(
        self, start: tuple[Target, np.ndarray], timestep: float, longest_step: float, time: float
    ) -> np.ndarray:
        """At the `TIMES`, for a projection `time` in 1 / Ha."""
        settled = self.walk(start, longest_step, BURN_IN * time, may_cross=True)
        found = self.walk((start[0], settled.electrons), timestep, LENGTH * time)
        step = timestep * found.acceptance
        return weights.corrections(found.energies, step, time * TIMES, found.electrons.shape[1])
