"""One set of parameters trained on many cells, geometries and twists."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmcmd.core import lattice, units
from qmcmd.core.kernels.placement import namespace
from qmcmd.core.progress import Event
from qmcmd.core.system import System
from qmcmd.io import checkpoint, hdf5
from qmcmd.qmc.engine import snapshot, transfer
from qmcmd.qmc.optimization.natural_gradient import Batch
from qmcmd.qmc.vmc import optimizing
from qmcmd.qmc.vmc.state import Context, Training, VMCState, Walkers
from qmcmd.qmc.wavefunction import elements
from qmcmd.qmc.wavefunction.build import covering_all
from qmcmd.qmc.wavefunction.parameters import Layout
from qmcmd.settings import VMCSettings

SYSTEMS_PER_STEP = 4
SAVE_EVERY = 20
Start = Callable[[System, hdf5.Tree | None], VMCState]


def train(systems: list[System], steps: int, start: Start, folder: Path, context: Context) -> None:
    """Minimise the mean energy; each step takes a batch from each of a few systems, in turn.

    A folder that holds a model continues from it, with new walkers.
    """
    path, (settings, ranks, _, report) = folder / checkpoint.MODEL, context
    fullest = max(systems, key=lambda system: len(set(system.numbers)))
    resumed = checkpoint.read_model(path) if path.exists() else None
    done = resumed["steps"] if resumed else 0
    if done >= steps:
        return
    # The shared parameters, curvature and average live in a state of their own.
    shared = _first_state(fullest, resumed, start, settings)._replace(
        training=Training(steps - done)
    )
    whole = {"model": snapshot.model_tree(shared.psi, fullest)}
    members = [start(each, {"model": transfer.restricted(whole, each)}) for each in systems]
    members, per_step = _with_shared_kernels(members), min(SYSTEMS_PER_STEP, len(members))
    layout, present = shared.psi.model.layout, whole["model"]["elements"]
    randoms = (ranks.random(settings.seed, 0, step) for step in itertools.count(done))

    def mean_gradient(shared: VMCState, context: Context) -> tuple[Batch, Walkers]:
        first, batches = (done + len(shared.training.energies)) * per_step, []
        for index in np.arange(first, first + per_step) % len(members):
            setup, psi, _, seen = member = members[index]
            own = _indices(layout, present, setup.system.numbers)
            member = member._replace(psi=psi._replace(parameters=shared.psi.parameters[own]))
            batch, walkers = optimizing.sample_gradient(member, context)
            batches.append(_scattered(batch, own, layout.size))
            seen = seen._replace(energies=(*seen.energies, batch.energy))
            members[index] = VMCState(setup, psi._replace(age=psi.age + 1), walkers, seen)
        return optimizing.combine(batches, np.full(per_step, 1 / per_step)), shared.walkers

    electrons = np.mean([system.electrons for system in systems])
    for vmc in optimizing.optimize(
        shared, lambda: context._replace(random=next(randoms)), mean_gradient
    ):
        variances, step = vmc.training.variances, done + len(vmc.training.variances)
        if variances and not vmc.training.finished:
            if ranks.rank == 0 and (step % SAVE_EVERY == 0 or step == steps):
                model = snapshot.model_tree(optimizing.finish(vmc).psi, fullest)
                hdf5.write(path, "model", {"model": model, "steps": step})
            variance = np.mean(variances[-10:]) / electrons * units.ENERGY**2
            report(Event(f"variance {variance:.2f} eV² per electron", "training", step, steps))


def _first_state(
    system: System, resumed: hdf5.Tree | None, start: Start, settings: VMCSettings
) -> VMCState:
    """A model that lacks some of the elements gives what it has, and the rest is untrained."""
    source = resumed or transfer.find_partial_start(system, settings)
    if source is None or transfer.fits(model := source["model"], system):
        return start(system, source and {"model": source["model"]})
    vmc = start(system, None)
    known = _indices(vmc.psi.model.layout, np.unique(system.numbers), model["elements"])
    parameters = vmc.psi.parameters.copy()
    parameters[known] = Layout.of(model["parameters"]).pack(model["parameters"])
    return vmc._replace(psi=vmc.psi._replace(parameters=parameters))


def _indices(layout: Layout, present: Any, kept: Any) -> np.ndarray:
    """Where the parameters of the `kept` elements lie among those of all `present` ones."""
    part = elements.restricted(layout.unpack(np.arange(layout.size)), present, kept)
    return Layout.of(part).pack(part).astype(int)


def _scattered(batch: Batch, own: np.ndarray, size: int) -> Batch:
    """With zeros for the parameters of the elements that its system lacks."""
    if len(own) == size:
        return batch
    source = np.full(size, len(own))
    source[own] = np.arange(len(own))
    padded = (namespace(rows).pad(rows, ((0, 0), (0, 1)))[:, source] for rows in batch[2:])
    return Batch(batch.energy, batch.variance, *padded)


def _with_shared_kernels(members: list[VMCState]) -> list[VMCState]:
    """Alike cells get the same plane waves and Ewald sums, so that hundreds compile as a few."""

    def kind(member: VMCState) -> Hashable:
        system, h = member.setup.system, member.setup.hamiltonian
        model = member.psi.model
        # A class of sizes, or dense cells would pay for the waves of dilute ones.
        waves = int(np.log2(len(getattr(model.orbitals, "miller", ())) / 170 + 1))
        return system.ions, system.spins, h.coulomb.images, h.semilocal, model.images, waves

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
