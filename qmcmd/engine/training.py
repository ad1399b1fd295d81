"""The optimisation loop of one geometry, over ranks and twists."""

from collections.abc import Callable

import numpy as np

from qmcmd.config import Settings
from qmcmd.engine.ensemble import TWISTS_PER_STEP, Ensemble
from qmcmd.engine.twists import in_turn
from qmcmd.errors import CalculationError
from qmcmd.hamiltonian.coulomb import Coulomb
from qmcmd.optimization import scatter, stopping
from qmcmd.optimization.gradient import Batch, gram, sample_batch
from qmcmd.optimization.natural_gradient import learning_rate, natural_gradient
from qmcmd.optimization.restraint import restrained
from qmcmd.parallel import Ranks
from qmcmd.sampling import walkers
from qmcmd.sampling.chain import Chain
from qmcmd.wavefunction.bands import BAND_PARAMETERS, Bands

MOST_ROLLBACKS = 4
AVERAGING = 5  # the final parameters average about the last 1 / AVERAGING of the steps


def open_chain(
    ensemble: Ensemble, twist: int, bands: Bands, settings: Settings, random: np.random.Generator
) -> Chain:
    """The walkers of one twist, on its bands."""
    start = ensemble.geometry(twist), ensemble.walkers[twist], ensemble.step
    return Chain(ensemble.model, bands.state, *start, settings.sampling, random)


def sample_gradient(
    ensemble: Ensemble,
    coulomb: Coulomb,
    settings: Settings,
    ranks: Ranks,
    random: np.random.Generator,
) -> Batch:
    """One batch from each of a few twists, which take turns from one geometry to the next."""
    count, done = len(ensemble.twists), len(ensemble.training.energies)
    twists, batches = in_turn(count, ensemble.age, TWISTS_PER_STEP), []
    for visit, twist in enumerate(twists, done * len(twists)):
        bands = ensemble.bands(twist)
        chain = open_chain(ensemble, twist, bands, settings, random)
        if visit < count and not ensemble.training.warm:
            chain.equilibrate(ranks)
        for _ in range(settings.optimization.moves):
            last_move = chain.point, chain.tune(ranks)
        ends = last_move if settings.optimization.acceptance_trick else None
        signs = scatter.walker_signs(len(chain.electrons), ranks.random(settings.seed, 0, 0, twist))
        batches.append(sample_batch(chain, coulomb, bands.parameter_response, ranks, signs, ends))
        ensemble.walkers[twist], ensemble.step = chain.electrons, chain.step
    return combine(batches, ensemble.weights[twists])


def combine(batches: list[Batch], weights: np.ndarray) -> Batch:
    if len(batches) == 1:
        return batches[0]
    weights = weights / weights.sum()
    energies, variances, gradients, stiffness, caution = zip(*batches, strict=True)

    def stacked(rows: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.vstack([part * float(w) ** 0.5 for part, w in zip(rows, weights, strict=True)])

    means = weights @ energies, weights @ variances, np.tensordot(weights, gradients, 1)
    return Batch(*means, stacked(stiffness), stacked(caution))


def descend(ensemble: Ensemble, batch: Batch, settings: Settings, ranks: Ranks) -> None:
    """One natural-gradient step, of the parameters and of their scatter."""
    training, options = ensemble.training, settings.optimization
    electrons = ensemble.system.electrons
    if ensemble.system.cell is not None:
        span = ensemble.model.layout.span(BAND_PARAMETERS)
        batch = restrained(batch, ensemble.parameters, span, electrons, ranks)
    # Only parameters that gave a sound batch enter the average, which is what a rollback restores.
    deviations = _take_into_average(ensemble)
    restoring = scatter.restoring_gradient(deviations, batch.stiffness, ranks)
    optimizer = natural_gradient(options, electrons)
    rate = options.warm_rate if training.warm else learning_rate(options)(ensemble.age)
    steps, ensemble.curvature = optimizer.update(
        np.vstack([batch.gradients, restoring]),
        ensemble.curvature or optimizer.init(ensemble.parameters),
        curvature=ranks.sum(gram(np.vstack([batch.stiffness, batch.caution]))),
        rate=rate / 2**training.rollbacks,
    )
    (update,), noise, back = np.split(np.asarray(steps), [1, len(batch.gradients)])
    ensemble.parameters, ensemble.scatter = ranks.broadcast(
        (ensemble.parameters + update, scatter.relaxed(deviations, restoring, back) + noise)
    )
    ensemble.age += 1
    training.energies.append(batch.energy)
    training.variances.append(batch.variance)


def _take_into_average(ensemble: Ensemble) -> np.ndarray:
    """Count the present parameters and scatter in their running averages; returns that scatter."""
    training, deviations = ensemble.training, ensemble.scatter
    if deviations is None:
        deviations = np.zeros((scatter.DEVIATIONS, len(ensemble.parameters)))
    share = min(1, AVERAGING / (len(training.energies) + 1))

    def blended(old: np.ndarray | None, new: np.ndarray) -> np.ndarray:
        return new if old is None else old + share * (new - old)

    training.average = blended(training.average, ensemble.parameters)
    training.average_scatter = blended(training.average_scatter, deviations)
    return deviations


def take_average(ensemble: Ensemble) -> None:
    """Count the last step too, and freeze the parameters at their average."""
    if ensemble.training.energies:
        _take_into_average(ensemble)
        _return_to_average(ensemble)


def _return_to_average(ensemble: Ensemble) -> None:
    if (training := ensemble.training).average is not None:
        ensemble.parameters, ensemble.scatter = training.average, training.average_scatter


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
        take_average(ensemble)
        training.finished = True
        return
    with np.errstate(all="ignore"):  # a NaN on any rank reaches all of them through the sums
        batch = sample_gradient(ensemble, coulomb, settings, ranks, random)
    rows = ranks.sum(batch.stiffness.sum() + batch.caution.sum())
    sound = np.isfinite(batch.gradients).all() and np.isfinite(rows)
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
    ensemble.training.rollbacks += 1
    _return_to_average(ensemble)
    ensemble.curvature, ensemble.step = None, walkers.first_step(ensemble.system)
    for twist, old in enumerate(ensemble.walkers):
        ensemble.walkers[twist] = walkers.place(ensemble.system, len(old), random)
        chain = open_chain(ensemble, twist, ensemble.bands(twist), settings, random)
        chain.equilibrate(ranks)
        ensemble.walkers[twist], ensemble.step = chain.electrons, chain.step
