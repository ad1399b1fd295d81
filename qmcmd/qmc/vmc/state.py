"""All that a run carries from one geometry to the next, as values that steps return."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qmcmd.core.kernels.placement import on_device
from qmcmd.core.kernels.stacks import joined, most_twists
from qmcmd.core.kernels.types import Geometry
from qmcmd.core.progress import Report, silent
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.optimization.natural_gradient import Curvature
from qmcmd.qmc.sampling.hmc import HamiltonianMonteCarlo
from qmcmd.qmc.sampling.sampler import Chain, Sampler, Target
from qmcmd.qmc.sampling.surrogate import SurrogateSweeps
from qmcmd.qmc.vmc.method import Method
from qmcmd.qmc.wavefunction.bands import Bands, Stack
from qmcmd.qmc.wavefunction.neural import NeuralWaveFunction
from qmcmd.settings import VMCSettings

Twists = int | tuple[int, ...]  # one, or those of a stack


class Setup(NamedTuple):
    """Changes only with the geometry."""

    system: System  # in the reduced cell, with positions that continue those before
    hamiltonian: Hamiltonian
    basis: np.ndarray  # from the caller's cell to the reduced one
    first_cell: np.ndarray | None  # for which that basis was chosen
    ewald_cell: np.ndarray | None  # for which the Ewald sums were planned
    twists: np.ndarray  # (T, 2, 3)
    weights: np.ndarray  # (T,)
    method: Method


class WaveFunction(NamedTuple):
    """Its numbers change only in an optimisation step."""

    model: NeuralWaveFunction
    parameters: np.ndarray
    origin: str = "untrained"  # where the parameters started
    age: int = 0  # optimisation steps behind the parameters
    perturbations: np.ndarray | None = None  # (n, P); see `optimization/bootstrap.py`
    curvature: Curvature | None = None

    def bands(self, setup: Setup, twist: int) -> Bands:
        geometry = Geometry(setup.system.positions, setup.system.cell, setup.twists[twist])
        return Bands(self.model, self.parameters, geometry, len(setup.twists) > 1)

    def stack(self, setup: Setup, twists: Iterable[int]) -> Stack:
        return Stack.of([self.bands(setup, twist) for twist in twists])


class Walkers(NamedTuple):
    electrons: tuple[np.ndarray, ...]  # this rank's, (W, N, 3) at each twist
    step: float  # of the leapfrog, in bohr

    def stacks(self, setup: Setup, weights: np.ndarray, ranks: Ranks) -> list[tuple[int, ...]]:
        """The twists in equal stacks that fit a GPU; a CPU takes them one by one.

        Those of like `weights` go together, since they take like numbers of sweeps.
        """
        walkers, electrons, _ = self.electrons[0].shape
        walkers += electrons // 8  # the bands' response takes as much
        room = min(ranks.gather(most_twists(walkers, electrons**2 * setup.hamiltonian.copies)))
        size = max(n for n in range(1, min(room, len(weights)) + 1) if len(weights) % n == 0)
        return sorted(map(tuple, np.argsort(weights, kind="stable").reshape(-1, size).tolist()))

    def chain(
        self, twists: Twists, bands: Bands | Stack, setup: Setup, context: "Context"
    ) -> tuple[Sampler, Chain]:
        target = Target(bands.model, bands.state, on_device(bands.geometry))
        settings = context.settings.sampling
        hmc = HamiltonianMonteCarlo(target, settings.path_length, settings.acceptance)
        sampler: Sampler = SurrogateSweeps(hmc) if setup.method.is_swept else hmc
        electrons = joined([self.electrons[twist] for twist in np.atleast_1d(twists)])
        return sampler, sampler.init(electrons, self.step, context.random)

    def after(self, twists: Twists, chain: Chain) -> "Walkers":
        places = np.atleast_1d(twists).tolist()
        moved = dict(zip(places, np.split(chain.electrons, len(places)), strict=True))
        return Walkers(tuple(moved.get(*each) for each in enumerate(self.electrons)), chain.step)

    def dealt(self, groups: int, size: int) -> "Walkers":
        """The first of all twists' walkers in other groups, repeated if they are too few."""
        pool = np.concatenate(self.electrons)
        chosen = pool[np.arange(groups * size) % len(pool)]
        return Walkers(tuple(np.split(chosen, groups)), self.step)

    def with_dealt(self, dealt: "Walkers") -> "Walkers":
        """With those that were dealt out back in their places."""
        together = Walkers((*dealt.electrons, np.concatenate(self.electrons)[dealt.total :]), 0)
        return together.dealt(len(self.electrons), len(self.electrons[0]))._replace(step=dealt.step)

    @property
    def total(self) -> int:
        return sum(map(len, self.electrons))


class Training(NamedTuple):
    """Progress of the optimisation at the current geometry."""

    planned: int  # steps
    warm: bool = False
    by_rule: bool = False  # the stopping rule may end it sooner
    energies: tuple[float, ...] = ()
    variances: tuple[float, ...] = ()
    average: np.ndarray | None = None  # of the recent parameters
    average_perturbations: np.ndarray | None = None
    rollbacks: int = 0
    finished: bool = False


class VMCState(NamedTuple):
    setup: Setup
    psi: WaveFunction
    walkers: Walkers
    training: Training


class Context(NamedTuple):
    """What a step draws on besides the state."""

    settings: VMCSettings
    ranks: Ranks
    random: np.random.Generator
    report: Report = silent
