"""All that a run carries from one geometry to the next."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from qmcmd.config import Settings
from qmcmd.engine.twists import twist_grid
from qmcmd.hamiltonian import cell as lattice
from qmcmd.hamiltonian.coulomb import Coulomb
from qmcmd.hamiltonian.system import System
from qmcmd.optimization.natural_gradient import Curvature
from qmcmd.parallel import Ranks
from qmcmd.sampling import walkers
from qmcmd.types import Geometry
from qmcmd.wavefunction.bands import Bands
from qmcmd.wavefunction.build import build, covering
from qmcmd.wavefunction.neural import NeuralWaveFunction

TWISTS_PER_STEP = 4
FURTHEST_FOLLOWED = 1.0  # bohr; past this move of a nucleus, a geometry counts as new
LARGEST_STRAIN = 0.25  # since the cell was reduced


@dataclass
class Training:
    """Progress of the optimisation at the current geometry."""

    planned: int  # steps
    warm: bool = False
    by_rule: bool = False  # the stopping rule may end it sooner
    energies: list[float] = field(default_factory=list)
    variances: list[float] = field(default_factory=list)
    average: np.ndarray | None = None  # of the recent parameters
    average_scatter: np.ndarray | None = None
    rollbacks: int = 0
    finished: bool = False


@dataclass
class Ensemble:
    system: System  # in the reduced cell, with positions that continue those before
    basis: np.ndarray  # from the caller's cell to the reduced one
    first_cell: np.ndarray | None  # for which that basis was chosen
    ewald_cell: np.ndarray | None  # for which the Ewald sums were planned
    twists: np.ndarray  # (T, 2, 3)
    weights: np.ndarray  # (T,)
    model: NeuralWaveFunction
    parameters: np.ndarray
    age: int  # optimisation steps behind the parameters
    scatter: np.ndarray | None  # (deviations, P) of the parameters over seeds; None if frozen
    walkers: list[np.ndarray]  # this rank's, (W, N, 3) at each twist
    step: float  # of the leapfrog, in bohr
    curvature: Curvature | None
    training: Training

    def geometry(self, twist: int) -> Geometry:
        return Geometry(self.system.positions, self.system.cell, self.twists[twist])

    def coulomb(self, settings: Settings) -> Coulomb:
        return Coulomb.plan(self.system.numbers, self.ewald_cell, settings.sampling.ewald_tolerance)

    def bands(self, twist: int) -> Bands:
        return Bands(self.model, self.parameters, self.geometry(twist), len(self.twists) > 1)


def walkers_per_rank(settings: Settings, twists: int, ranks: Ranks) -> int:
    """At each twist; a multiple of four, so that chunks and folds divide it."""
    return 4 * math.ceil(
        settings.sampling.walkers / (4 * ranks.size * min(twists, TWISTS_PER_STEP))
    )


def first_training(settings: Settings) -> Training:
    if settings.optimization_steps is None:
        return Training(settings.optimization.most_steps, by_rule=True)
    return Training(settings.optimization_steps)


def start(
    system: System, settings: Settings, ranks: Ranks, random: np.random.Generator
) -> Ensemble:
    """An untrained ensemble."""
    basis = np.eye(3) if system.cell is None else lattice.reduction(system.cell)
    twists, weights = twist_grid(system, basis, settings.twists, settings.opposite_twist)
    cell = None if system.cell is None else basis @ system.cell
    positions = lattice.wrap(system.positions, cell)
    system = System(system.numbers, positions, cell, system.spins, system.twist)
    model, parameters = build(system, settings.network, twists)
    count = walkers_per_rank(settings, len(twists), ranks)
    return Ensemble(
        system=system,
        basis=basis,
        first_cell=cell,
        ewald_cell=cell,
        twists=twists,
        weights=weights,
        model=model,
        parameters=ranks.broadcast(parameters),
        age=0,
        scatter=None,
        walkers=[walkers.place(system, count, random) for _ in twists],
        step=walkers.first_step(system),
        curvature=None,
        training=first_training(settings),
    )


def follow(ensemble: Ensemble, system: System, settings: Settings) -> Ensemble | None:
    """The ensemble carried to a nearby geometry, or None if `system` is not one."""
    old = ensemble.system
    if (system.numbers, system.spins, system.cell is None) != (
        old.numbers,
        old.spins,
        old.cell is None,
    ):
        return None
    cell, origins, strained = None, old.positions, 0.0
    if system.cell is not None and old.cell is not None and ensemble.first_cell is not None:
        cell = ensemble.basis @ system.cell
        twists, _ = twist_grid(system, ensemble.basis, settings.twists, settings.opposite_twist)
        strain = np.linalg.solve(ensemble.first_cell, cell) - np.eye(3)
        if np.abs(strain).max() > LARGEST_STRAIN or not _same_twists(twists, ensemble.twists):
            return None
        stretch = np.linalg.solve(old.cell, cell)
        origins = origins @ stretch
        # How far the strain moves a neighbour; a rotation moves none.
        strained = np.abs(np.linalg.svdvals(stretch) - 1).max() * 2 * (old.rs or 0)
    # A nucleus that was wrapped back into the cell has not moved.
    moves = lattice.minimum_image(system.positions - origins, cell)
    distance = np.linalg.norm(moves - moves.mean(0), axis=1).max()
    if distance > FURTHEST_FOLLOWED:
        return None
    new = System(system.numbers, origins + moves, cell, system.spins, system.twist)
    if np.abs(new.positions - old.positions).max() < 1e-11 and np.array_equal(cell, old.cell):  # type: ignore[arg-type]
        return ensemble

    # A longer move leaves more to learn.
    steps = round(settings.optimization.warm_steps * np.clip(max(distance, strained) / 0.05, 1, 6))
    return dataclasses.replace(
        ensemble,
        system=new,
        ewald_cell=ensemble.ewald_cell if ensemble.coulomb(settings).covers(cell) else cell,
        model=covering(ensemble.model, new, ensemble.twists),
        walkers=[walkers.follow(each, old, new) for each in ensemble.walkers],
        training=Training(steps, warm=True),
    )


def _same_twists(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(np.sin(np.pi * (first - second)), 0)
