"""The VMC state of a first geometry, and its warm start at the next."""

import math
from dataclasses import replace

import numpy as np

from qmcmd.core import lattice
from qmcmd.core.kernels import compiler
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.sampling import walkers
from qmcmd.qmc.vmc.method import Method
from qmcmd.qmc.vmc.state import Context, Setup, Training, VMCState, Walkers, WaveFunction
from qmcmd.qmc.vmc.twists import TWISTS_PER_STEP, twists_for
from qmcmd.qmc.wavefunction.build import build, covering
from qmcmd.settings import VMCSettings

FURTHEST_FOLLOWED = 1.0  # bohr; past this move of a nucleus, a geometry counts as new
LARGEST_STRAIN = 0.25  # since the cell was reduced
# Costs in samples: of a sweep by itself, times the squared electrons; of equilibrating a walker.
SWEEP_OVERHEAD, EQUILIBRATION = 1500, 2
# On a GPU that overhead is the calls of a sweep's kernels. It gets at most so many pairs of
# electrons at once, and each walker gives at least so many samples, on a small grid and a large.
GPU_OVERHEAD, GPU_PAIRS, FEWEST_SWEEPS = 2**20, 2**22, (16, 4)


def walkers_per_rank(settings: VMCSettings, system: System, twists: int, ranks: Ranks) -> int:
    """At each twist; a multiple of four, so that chunks and folds divide it.

    The twists share the walkers out, so that many cost no more to equilibrate than a few. In a
    small cell a sweep of few walkers is mostly overhead, so it takes as many as balance the two.
    """
    fours = settings.sampling.walkers / (4 * ranks.size)
    most = math.ceil(fours / min(twists, TWISTS_PER_STEP))
    samples = (settings.samples or settings.sampling.samples) / (ranks.size * twists)
    groups, pairs = min(ranks.size, twists), system.electrons**2 + 16  # groups pool their walkers

    def balanced(overhead: int) -> float:
        return math.sqrt(samples * overhead / (groups * pairs * EQUILIBRATION))

    if is_large := twists > TWISTS_PER_STEP:
        most = min(max(round(fours / twists), round(balanced(SWEEP_OVERHEAD) / 4), 1), most)
    if compiler.gpu_memory():
        limits = GPU_PAIRS / (groups * pairs), samples / FEWEST_SWEEPS[is_large]
        most = max(most, int(min(balanced(GPU_OVERHEAD), *limits) / 4))
    return 4 * most


def batch_walkers(vmc: VMCState, context: Context) -> Walkers:
    """For the few twists of an optimisation step. A larger grid lends those of all its twists."""
    groups = min(len(vmc.setup.twists), TWISTS_PER_STEP)
    size = walkers_per_rank(context.settings, vmc.setup.system, groups, context.ranks)
    return vmc.walkers.dealt(groups, min(size, vmc.walkers.total // (4 * groups) * 4))


def first_training(settings: VMCSettings) -> Training:
    if settings.optimization_steps is None:
        return Training(settings.optimization.most_steps, by_rule=True)
    return Training(settings.optimization_steps)


def start(system: System, context: Context) -> VMCState:
    """Untrained."""
    settings, ranks, random, _ = context
    basis = np.eye(3) if system.cell is None else lattice.reduction(system.cell)
    cell = None if system.cell is None else basis @ system.cell
    positions = lattice.wrap(system.positions, cell)
    system = replace(system, positions=positions, cell=cell)
    twists, weights = twists_for(system, basis, cell, settings)
    model, parameters = build(system, settings.network, twists)
    hamiltonian = Hamiltonian.of(system.ions, cell, settings.sampling.ewald_tolerance)
    count = walkers_per_rank(settings, system, len(twists), ranks)
    placed = tuple(walkers.place(system, count, random) for _ in twists)
    return VMCState(
        Setup(system, hamiltonian, basis, cell, cell, twists, weights, Method.of(system, settings)),
        WaveFunction(model, ranks.broadcast(parameters)),
        Walkers(placed, walkers.first_step(system)),
        first_training(settings),
    )


def follow(vmc: VMCState, system: System, settings: VMCSettings, ranks: Ranks) -> VMCState | None:
    """The state carried to a nearby geometry, or None if `system` is not one."""
    setup, psi, chains, _ = vmc
    old, periodic = setup.system, setup.system.cell is not None
    if (system.ions, system.spins, system.cell is not None) != (old.ions, old.spins, periodic):
        return None
    cell, origins, strained = None, old.positions, 0.0
    if system.cell is not None and old.cell is not None and setup.first_cell is not None:
        cell = setup.basis @ system.cell
        strain = np.linalg.solve(setup.first_cell, cell) - np.eye(3)
        if np.abs(strain).max() > LARGEST_STRAIN:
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
    new = replace(system, positions=origins + moves, cell=cell)
    twists, weights = twists_for(new, setup.basis, setup.first_cell, settings)
    if not _same_twists(twists, setup.twists):
        # A crystal that loses or gains symmetry changes its twists, and keeps its wave function.
        if not settings.bulk or _form(twists) != _form(setup.twists):
            return None
        setup = setup._replace(twists=twists)
        chains = chains.dealt(len(twists), walkers_per_rank(settings, new, len(twists), ranks))
    elif np.abs(new.positions - old.positions).max() < 1e-11 and np.array_equal(cell, old.cell):  # type: ignore[arg-type]
        return vmc

    # A longer move leaves more to learn.
    factor = np.clip(max(distance, strained) / 0.05, setup.method.least_warm_factor, 6)
    steps = round(settings.optimization.warm_steps * factor)
    if not setup.hamiltonian.covers(cell):
        hamiltonian = Hamiltonian.of(new.ions, cell, settings.sampling.ewald_tolerance)
        setup = setup._replace(hamiltonian=hamiltonian, ewald_cell=cell)
    return VMCState(
        setup._replace(system=new, weights=weights),
        psi._replace(model=covering(psi.model, new, setup.twists)),
        Walkers(tuple(walkers.follow(each, old, new) for each in chains.electrons), chains.step),
        Training(steps, warm=True),
    )


def _same_twists(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(np.sin(np.pi * (first - second)), 0)


def _form(twists: np.ndarray) -> tuple[bool, bool]:
    """Whether the orbitals are complex, and the same for both spins."""
    return bool(twists.any()), np.array_equal(twists[:, 0], twists[:, 1])
