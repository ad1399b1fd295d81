"""Independent estimates of the correction: each of a few walkers at one twist and occupation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qmcmd.core.kernels.placement import on_device
from qmcmd.core.kernels.stacks import stacked
from qmcmd.core.kernels.types import Geometry
from qmcmd.qmc.dmc import weights
from qmcmd.qmc.dmc.walk import Walk, walk
from qmcmd.qmc.sampling.sampler import Target
from qmcmd.qmc.vmc.state import VMCState
from qmcmd.qmc.wavefunction import occupied
from qmcmd.qmc.wavefunction.bands import Bands

BURN_IN, LENGTH = 0.5, 5.0  # projection times
TIMES = 0.5 ** np.arange(5, -1, -1)  # the fractions of it at which the correction is given
Start = tuple[Target, np.ndarray]  # with the electrons


class Replicas(NamedTuple):
    """They walk together as a stack, each on its own random numbers."""

    vmc: VMCState
    randoms: Sequence[np.random.Generator]
    between: Callable[[], None]  # called every few steps

    def start(self, twists: Sequence[int], walkers: int, scale: float = 1.0) -> Start:
        """At the same parameters, with all lengths times `scale`; and electrons from VMC's."""
        each = zip(twists, self.randoms, strict=True)
        targets, electrons = zip(*(self._one(*own, walkers, scale) for own in each), strict=True)
        where = on_device(stacked([target[1:] for target in targets]))
        return Target(targets[0].trial, *where), np.concatenate(electrons)

    def _one(self, twist: int, random: np.random.Generator, walkers: int, scale: float) -> Start:
        (setup, psi, *_), pool = self.vmc, self.vmc.walkers.electrons[twist]
        chosen = random.choice(len(pool), walkers, replace=walkers > len(pool))
        cell = None if setup.system.cell is None else scale * setup.system.cell
        geometry = Geometry(scale * setup.system.positions, cell, setup.twists[twist])
        state = Bands(psi.model, psi.parameters, geometry, len(setup.twists) > 1).state
        electrons, model = scale * pool[chosen], psi.model
        if state.bands:
            model, state = occupied.drawn(model, state, geometry, electrons[0], random)
        return Target(model, state, geometry), electrons

    def walk(self, start: Start, timestep: float, time: float, may_cross: bool = False) -> Walk:
        hamiltonian, (target, electrons) = self.vmc.setup.hamiltonian, start
        return walk(
            target, hamiltonian, electrons, timestep, time, self.randoms, self.between, may_cross
        )

    def corrections(
        self, start: Start, timestep: float, longest_step: float, time: float
    ) -> np.ndarray:
        """(replicas, TIMES), for a projection `time` in 1 / Ha."""
        settled = self.walk(start, longest_step, BURN_IN * time, may_cross=True)
        electrons, energies, acceptance = self.walk(
            (start[0], settled.electrons), timestep, LENGTH * time
        )
        each = zip(np.hsplit(energies, len(acceptance)), timestep * acceptance, strict=True)
        return np.array(
            [weights.corrections(*own, time * TIMES, electrons.shape[1]) for own in each]
        )
