"""One set of parameters trained on many cells, geometries and twists."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from qmcmd.core import units
from qmcmd.core.progress import Event
from qmcmd.engine import snapshot, transfer
from qmcmd.errors import CalculationError
from qmcmd.hamiltonian.system import System
from qmcmd.storage import hdf5
from qmcmd.vmc import training
from qmcmd.vmc.state import Context, Ensemble, Training

SYSTEMS_PER_STEP = 4
SAVE_EVERY = 20
Start = Callable[[System, hdf5.Tree | None], Ensemble]


def train(systems: list[System], steps: int, start: Start, folder: Path, context: Context) -> None:
    """Minimise the mean energy; each step takes a batch from each of a few systems, in turn.

    A folder that holds a model continues from it, with new walkers.
    """
    path, (settings, ranks, _, report) = folder / transfer.MODEL_FILE, context
    resumed = hdf5.read(path, "model") if path.exists() else None
    source = resumed or transfer.find_start(systems[0], settings)
    done = resumed["steps"] if resumed else 0
    if done >= steps:
        return
    members = [start(system, source and {"model": source["model"]}) for system in systems]
    # The shared parameters, curvature and average live in a copy of the first member.
    shared = members[0]._replace(training=Training(steps))
    per_step = min(SYSTEMS_PER_STEP, len(members))
    for step in range(done, steps):
        context, batches = context._replace(random=ranks.random(settings.seed, 0, step)), []
        indices = (np.arange(per_step) + step * per_step) % len(members)
        for index in indices:
            problem, psi, _, seen = member = members[index]
            member = member._replace(psi=psi._replace(parameters=shared.psi.parameters))
            batch, walkers = training.sample_gradient(member, context)
            batches.append(batch)
            seen = seen._replace(energies=(*seen.energies, batch.energy))
            members[index] = Ensemble(problem, psi._replace(age=psi.age + 1), walkers, seen)
        batch = training.combine(batches, np.ones(per_step))
        if not np.isfinite(batch.gradients).all():
            raise CalculationError(f"The training met a NaN at step {step + 1}.")
        shared = training.descend(shared, batch, context)
        electrons = np.mean([systems[index].electrons for index in indices])
        note = f"variance {batch.variance / electrons * units.ENERGY**2:.2f} eV² per electron"
        if ranks.rank == 0 and ((step + 1) % SAVE_EVERY == 0 or step + 1 == steps):
            model = snapshot.model_tree(training.finish(shared).psi, systems[0])
            hdf5.write(path, "model", {"model": model, "steps": step + 1})
        report(Event(note, "training", step + 1, steps))
