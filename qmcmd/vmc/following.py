"""An ensemble for a first geometry, and one carried to the next."""

import math

import numpy as np

from qmcmd.core import lattice
from qmcmd.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.hamiltonian.system import System
from qmcmd.inputs.config import Settings
from qmcmd.parallel.ranks import Ranks
from qmcmd.sampling import walkers
from qmcmd.vmc.state import Context, Ensemble, Problem, Training, Walkers, WaveFunction
from qmcmd.vmc.twists import TWISTS_PER_STEP, twist_grid
from qmcmd.wavefunction.build import build, covering

FURTHEST_FOLLOWED = 1.0  # bohr; past this move of a nucleus, a geometry counts as new
LARGEST_STRAIN = 0.25  # since the cell was reduced


def walkers_per_rank(settings: Settings, twists: int, ranks: Ranks) -> int:
    """At each twist; a multiple of four, so that chunks and folds divide it."""
    return 4 * math.ceil(
        settings.sampling.walkers / (4 * ranks.size * min(twists, TWISTS_PER_STEP))
    )


def first_training(settings: Settings) -> Training:
    if settings.optimization_steps is None:
        return Training(settings.optimization.most_steps, by_rule=True)
    return Training(settings.optimization_steps)


def start(system: System, context: Context) -> Ensemble:
    """An untrained ensemble."""
    settings, ranks, random, _ = context
    basis = np.eye(3) if system.cell is None else lattice.reduction(system.cell)
    twists, weights = twist_grid(system, basis, settings.twists, settings.opposite_twist)
    cell = None if system.cell is None else basis @ system.cell
    positions = lattice.wrap(system.positions, cell)
    system = System(system.numbers, positions, cell, system.spins, system.twist)
    model, parameters = build(system, settings.network, twists)
    hamiltonian = Hamiltonian.of(system.ions, cell, settings.sampling.ewald_tolerance)
    count = walkers_per_rank(settings, len(twists), ranks)
    placed = tuple(walkers.place(system, count, random) for _ in twists)
    return Ensemble(
        Problem(system, hamiltonian, basis, cell, cell, twists, weights),
        WaveFunction(model, ranks.broadcast(parameters)),
        Walkers(placed, walkers.first_step(system)),
        first_training(settings),
    )


def follow(ensemble: Ensemble, system: System, settings: Settings) -> Ensemble | None:
    """The ensemble carried to a nearby geometry, or None if `system` is not one."""
    problem, psi, (electrons, step), _ = ensemble
    old, periodic = problem.system, problem.system.cell is not None
    if (system.ions, system.spins, system.cell is not None) != (old.ions, old.spins, periodic):
        return None
    cell, origins, strained = None, old.positions, 0.0
    if system.cell is not None and old.cell is not None and problem.first_cell is not None:
        cell = problem.basis @ system.cell
        twists, _ = twist_grid(system, problem.basis, settings.twists, settings.opposite_twist)
        strain = np.linalg.solve(problem.first_cell, cell) - np.eye(3)
        if np.abs(strain).max() > LARGEST_STRAIN or not _same_twists(twists, problem.twists):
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
    if not problem.hamiltonian.coulomb.covers(cell):
        hamiltonian = Hamiltonian.of(new.ions, cell, settings.sampling.ewald_tolerance)
        problem = problem._replace(hamiltonian=hamiltonian, ewald_cell=cell)
    return Ensemble(
        problem._replace(system=new),
        psi._replace(model=covering(psi.model, new, problem.twists)),
        Walkers(tuple(walkers.follow(each, old, new) for each in electrons), step),
        Training(steps, warm=True),
    )


def _same_twists(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(np.sin(np.pi * (first - second)), 0)
