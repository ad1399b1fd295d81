"""The optimisation loop of one geometry, over ranks and twists."""

from collections.abc import Callable

import numpy as np
import optax

from qmcmd.config import Settings
from qmcmd.engine.ensemble import TWISTS_PER_STEP, Ensemble
from qmcmd.errors import CalculationError
from qmcmd.hamiltonian.coulomb import Coulomb
from qmcmd.optimization import stopping
from qmcmd.optimization.gradient import Batch, gram, sample_batch
from qmcmd.optimization.natural_gradient import learning_rate, natural_gradient
from qmcmd.parallel import Ranks
from qmcmd.sampling import walkers
from qmcmd.sampling.chain import Chain
from qmcmd.types import PyTree
from qmcmd.wavefunction import bands

MOST_ROLLBACKS = 4
AVERAGING = 5  # the final parameters average about the last 1 / AVERAGING of the steps


def open_chain(
    ensemble: Ensemble, twist: int, settings: Settings, ranks: Ranks, random: np.random.Generator
) -> tuple[Chain, PyTree]:
    """The walkers of one twist on the current parameters, and the bands' response to those."""
    geometry = ensemble.geometry(twist)

    def prepare() -> PyTree:
        references = ensemble.references[twist]
        return bands.prepare(ensemble.model, ensemble.parameters, geometry, references)

    state, response, stale = prepare()
    if ranks.broadcast(stale):
        ensemble.choose_filling(twist, ranks)
        state, response, _ = prepare()
    electrons = ensemble.walkers[twist]
    chain = Chain(
        ensemble.model, state, geometry, electrons, ensemble.step, settings.sampling, random
    )
    return chain, response


def sample_gradient(
    ensemble: Ensemble,
    coulomb: Coulomb,
    settings: Settings,
    ranks: Ranks,
    random: np.random.Generator,
) -> Batch:
    """One batch from each of a few twists, which take turns."""
    count, done = len(ensemble.twists), len(ensemble.training.energies)
    per_step = min(count, TWISTS_PER_STEP)
    visits = np.arange(per_step) + done * per_step
    batches = []
    for visit in visits:
        twist = int(visit % count)
        chain, response = open_chain(ensemble, twist, settings, ranks, random)
        if visit < count and not ensemble.training.warm:
            chain.equilibrate(ranks)
        for _ in range(settings.optimization.moves):
            last_move = chain.electrons, chain.tune(ranks)
        ends = last_move if settings.optimization.acceptance_trick else None
        batches.append(sample_batch(chain, coulomb, response, ranks, ends))
        ensemble.walkers[twist], ensemble.step = chain.electrons, chain.step
    return combine(batches, ensemble.weights[visits % count])


def combine(batches: list[Batch], weights: np.ndarray) -> Batch:
    if len(batches) == 1:
        return batches[0]
    weights = weights / weights.sum()
    energies, variances, gradients, rows = zip(*batches, strict=True)
    scaled = [part * float(weight) ** 0.5 for part, weight in zip(rows, weights, strict=True)]
    return Batch(weights @ energies, weights @ variances, weights @ gradients, np.vstack(scaled))


def descend(ensemble: Ensemble, batch: Batch, settings: Settings, ranks: Ranks) -> None:
    """One natural-gradient step."""
    training, options = ensemble.training, settings.optimization
    optimizer = natural_gradient(options, ensemble.system.electrons)
    rate = options.warm_rate if training.warm else learning_rate(options)(ensemble.age)
    update, ensemble.curvature = optimizer.update(
        batch.gradient,
        ensemble.curvature or optimizer.init(ensemble.parameters),
        curvature=ranks.sum(gram(batch.rows)),
        rate=rate / 2**training.rollbacks,
    )
    # Only parameters that gave a sound batch enter the average, which is what a rollback restores.
    share = min(1, AVERAGING / (len(training.energies) + 1))
    previous = ensemble.parameters if training.average is None else training.average
    training.average = np.asarray(optax.incremental_update(ensemble.parameters, previous, share))
    ensemble.parameters = ranks.broadcast(ensemble.parameters + update)
    ensemble.age += 1
    training.energies.append(batch.energy)
    training.variances.append(batch.variance)


def advance(
    ensemble: Ensemble,
    coulomb: Coulomb,
    settings: Settings,
    ranks: Ranks,
    random: np.random.Generator,
    warn: Callable[[str], None],
) -> None:
    """Take one step, or roll back; freeze the parameters when the optimisation is over."""
    training, electrons = ensemble.training, ensemble.system.electrons
    tolerance = settings.optimization.tolerance * electrons
    if len(training.energies) >= training.planned or (
        training.by_rule
        and stopping.has_converged(training.energies, training.variances, tolerance)
    ):
        if training.average is not None:
            ensemble.parameters = training.average
        training.finished = True
        return
    with np.errstate(all="ignore"):  # a NaN on any rank reaches all of them through the sums
        batch = sample_gradient(ensemble, coulomb, settings, ranks, random)
    sound = np.isfinite(batch.gradient).all() and np.isfinite(ranks.sum(batch.rows.sum()))
    if sound and not stopping.has_diverged(batch.variance, training.variances, electrons):
        descend(ensemble, batch, settings, ranks)
    else:
        problem = "diverged" if sound else "met a NaN"
        problem = f"The optimisation {problem} at step {len(training.energies) + 1}"
        if training.rollbacks == MOST_ROLLBACKS:
            raise CalculationError(
                f"{problem}, after {MOST_ROLLBACKS} rollbacks. Lower `optimization.largest_step`, "
                "or set `network.precision` to float64."
            )
        warn(f"{problem}. All ranks rolled back, and the learning rate was halved.")
        _roll_back(ensemble, settings, ranks, random)


def _roll_back(
    ensemble: Ensemble, settings: Settings, ranks: Ranks, random: np.random.Generator
) -> None:
    training = ensemble.training
    training.rollbacks += 1
    if training.average is not None:
        ensemble.parameters = training.average
    ensemble.curvature, ensemble.step = None, walkers.first_step(ensemble.system)
    for twist, old in enumerate(ensemble.walkers):
        ensemble.walkers[twist] = walkers.place(ensemble.system, len(old), random)
        chain, _ = open_chain(ensemble, twist, settings, ranks, random)
        chain.equilibrate(ranks)
        ensemble.walkers[twist], ensemble.step = chain.electrons, chain.step
