"""One set of parameters trained on many cells, geometries and twists."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np

from qmcmd.core import lattice, units
from qmcmd.core.progress import Event
from qmcmd.core.system import System
from qmcmd.io import checkpoint, hdf5
from qmcmd.qmc.engine import snapshot, transfer
from qmcmd.qmc.optimization.natural_gradient import Batch
from qmcmd.qmc.vmc import optimizing
from qmcmd.qmc.vmc.state import Context, Training, VMCState, Walkers
from qmcmd.qmc.wavefunction.build import covering_all

SYSTEMS_PER_STEP = 4
SAVE_EVERY = 20
Start = Callable[[System, hdf5.Tree | None], VMCState]


def train(systems: list[System], steps: int, start: Start, folder: Path, context: Context) -> None:
    """Minimise the mean energy; each step takes a batch from each of a few systems, in turn.

    A folder that holds a model continues from it, with new walkers.
    """
    path, (settings, ranks, _, report) = folder / checkpoint.MODEL, context
    resumed = checkpoint.read_model(path) if path.exists() else None
    source = resumed or transfer.find_start(systems[0], settings)
    done = resumed["steps"] if resumed else 0
    if done >= steps:
        return
    members = [start(system, source and {"model": source["model"]}) for system in systems]
    members, per_step = _with_shared_kernels(members), min(SYSTEMS_PER_STEP, len(members))
    randoms = (ranks.random(settings.seed, 0, step) for step in itertools.count(done))

    def mean_gradient(shared: VMCState, context: Context) -> tuple[Batch, Walkers]:
        first, batches = (done + len(shared.training.energies)) * per_step, []
        for index in np.arange(first, first + per_step) % len(members):
            setup, psi, _, seen = member = members[index]
            member = member._replace(psi=psi._replace(parameters=shared.psi.parameters))
            batch, walkers = optimizing.sample_gradient(member, context)
            batches.append(batch)
            seen = seen._replace(energies=(*seen.energies, batch.energy))
            members[index] = VMCState(setup, psi._replace(age=psi.age + 1), walkers, seen)
        return optimizing.combine(batches, np.full(per_step, 1 / per_step)), shared.walkers

    # The shared parameters, curvature and average live in a copy of the first member.
    shared = members[0]._replace(training=Training(steps - done))
    electrons = np.mean([system.electrons for system in systems])
    for vmc in optimizing.optimize(
        shared, lambda: context._replace(random=next(randoms)), mean_gradient
    ):
        variances, step = vmc.training.variances, done + len(vmc.training.variances)
        if variances and not vmc.training.finished:
            if ranks.rank == 0 and (step % SAVE_EVERY == 0 or step == steps):
                model = snapshot.model_tree(optimizing.finish(vmc).psi, systems[0])
                hdf5.write(path, "model", {"model": model, "steps": step})
            variance = np.mean(variances[-10:]) / electrons * units.ENERGY**2
            report(Event(f"variance {variance:.2f} eV² per electron", "training", step, steps))


def _with_shared_kernels(members: list[VMCState]) -> list[VMCState]:
    """Alike cells get the same plane waves and Ewald sums, so that hundreds compile as a few."""

    def kind(member: VMCState) -> Hashable:
        system, h = member.setup.system, member.setup.hamiltonian
        return system.ions, system.spins, h.coulomb.images, h.semilocal, member.psi.model.images

    groups, joined = defaultdict(list), {}
    for member in members:
        groups[kind(member)].append(member)
    for key, group in groups.items():
        first = group[0].setup.hamiltonian
        miller = lattice.union(each.setup.hamiltonian.coulomb.miller for each in group)
        hamiltonian = replace(first, coulomb=replace(first.coulomb, miller=miller))
        joined[key] = hamiltonian, covering_all([each.psi.model for each in group])

    def joining(member: VMCState) -> VMCState:
        hamiltonian, model = joined[kind(member)]
        setup = member.setup._replace(hamiltonian=hamiltonian)
        return member._replace(setup=setup, psi=member.psi._replace(model=model))

    return list(map(joining, members))
