"""The optimising loop, over ranks and twists."""

from collections.abc import Callable, Iterator

import numpy as np

from qmcmd.core.kernels.placement import namespace, where_the_data_is
from qmcmd.core.kernels.stacks import joined, share
from qmcmd.core.kernels.types import AnyArray
from qmcmd.core.progress import Event
from qmcmd.errors import CalculationError
from qmcmd.qmc.optimization import bootstrap, stopping
from qmcmd.qmc.optimization.gradient import evaluated, gram, sample_batch
from qmcmd.qmc.optimization.natural_gradient import (
    Batch,
    learning_rate,
    natural_gradient,
    stiff_steps,
)
from qmcmd.qmc.optimization.regularization import regularized
from qmcmd.qmc.sampling.sampler import equilibrate, tune
from qmcmd.qmc.sampling.walkers import first_step, place
from qmcmd.qmc.vmc.state import Context, Training, VMCState, Walkers, WaveFunction
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.vmc.twists import TWISTS_PER_STEP, in_turn
from qmcmd.qmc.vmc.warm_start import batch_walkers
from qmcmd.qmc.wavefunction.bands import BAND_PARAMETERS

MOST_ROLLBACKS = 4
STEPS_PER_TURN = 12  # at the same twists; the walkers equilibrate anew after each turn
AVERAGING = 5  # the final parameters average about the last 1 / AVERAGING of the steps
Gradient = Callable[[VMCState, Context], tuple[Batch, Walkers]]


def optimize(
    vmc: VMCState, next_context: Callable[[], Context], gradient: Gradient | None = None
) -> Iterator[VMCState]:
    """The state after each step. The last has its parameters frozen at their average."""
    while not vmc.training.finished:
        yield (vmc := _advance(vmc, next_context(), gradient or sample_gradient))


def sample_gradient(vmc: VMCState, context: Context) -> tuple[Batch, Walkers]:
    """One batch from each of a few twists, which take turns.

    On a larger grid those few borrow the walkers of all, and keep them for some steps.
    """
    (setup, psi, walkers, training), (settings, ranks, random, _) = vmc, context
    count, stayed = len(setup.twists), len(training.energies) % STEPS_PER_TURN
    twists, batches = list(range(count)), []
    lent = batch_walkers(vmc, context)
    arrived = not (training.energies or training.warm)
    if count > TWISTS_PER_STEP:
        turn = psi.age - len(training.energies) + len(training.energies) // STEPS_PER_TURN
        twists, arrived = in_turn(count, turn), not stayed
    layout = TwistDistribution.of(np.ones(len(twists)), ranks)
    own, weights = layout.collected(lent), setup.weights[twists] / setup.weights[twists].sum()
    for stack in own.stacks(setup, np.ones(len(layout.own)), layout.group):
        places = layout.own[list(stack)].tolist()
        bands = psi.stack(setup, np.take(twists, places))
        sampler, chain = own.chain(stack, bands, setup, context)
        if arrived:
            chain, _ = equilibrate(sampler, chain, layout.group, random)
        for _ in range(setup.method.moves_per_step):
            start, (chain, move) = chain.point, tune(sampler, chain, layout.group, random)
        ends = (start, move) if settings.optimization.acceptance_trick else None
        response = joined([each.parameter_response for each in bands.members])
        found = evaluated(sampler, chain, setup.hamiltonian, response, random, ends)
        for index, place_in_turn in enumerate(places):
            fixed = ranks.random(settings.seed, 0, 0, place_in_turn)
            signs = bootstrap.walker_signs(len(own.electrons[0]), fixed)
            batches.append(sample_batch(share(found, index, len(stack)), signs, layout.group))
        own = own.after(stack, chain)
    batch = combine(batches, weights[layout.own])
    if layout.groups > 1:
        energy, variance, gradients = (ranks.sum(each) / layout.group.size for each in batch[:3])
        batch = Batch(float(energy), float(variance), gradients, *batch[3:])
    return batch, walkers.with_dealt(layout.returned(own))


def combine(batches: list[Batch], weights: np.ndarray) -> Batch:
    """Their weighted sum."""
    if weights.tolist() == [1]:
        return batches[0]
    energies, variances, gradients, hessian, overlap = zip(*batches, strict=True)

    means = weights @ energies, weights @ variances, np.tensordot(weights, gradients, 1)
    return Batch(*means, _stacked(hessian, weights), _stacked(overlap, weights))


@where_the_data_is()
def _stacked(parts: tuple[AnyArray, ...], weights: np.ndarray) -> AnyArray:
    factors = (weights**0.5).astype(parts[0].dtype)
    return namespace(parts).vstack([part * factors[n] for n, part in enumerate(parts)])


def descend(vmc: VMCState, batch: Batch, context: Context) -> VMCState:
    """One natural-gradient step, of the parameters and of their bootstrap perturbations."""
    (setup, psi, walkers, training), ranks = vmc, context.ranks
    options, electrons = context.settings.optimization, setup.system.electrons
    if setup.system.cell is not None:
        span = psi.model.layout.span(BAND_PARAMETERS)
        batch = regularized(batch, psi.parameters, span, electrons, ranks)
    perturbations = psi.perturbations
    if perturbations is None:
        perturbations = np.zeros((bootstrap.PERTURBATIONS, len(psi.parameters)))
    # Only parameters that gave a sound batch enter the average, which is what a rollback restores.
    training = _averaged(training, psi._replace(perturbations=perturbations))._replace(
        energies=(*training.energies, batch.energy), variances=(*training.variances, batch.variance)
    )
    restoring = bootstrap.restoring_gradient(perturbations, batch.hessian, ranks)
    if setup.system.cell is None and psi.curvature:
        restoring += 2 * bootstrap.SOFTEST * psi.curvature.damping * electrons * perturbations
    optimizer = natural_gradient(options, electrons)
    rate = setup.method.warm_rate if training.warm else learning_rate(options)(psi.age)
    gradients = np.vstack([batch.gradients, restoring])
    steps, curvature = optimizer.update(
        gradients,
        psi.curvature or optimizer.init(psi.parameters),
        curvature=ranks.sum(gram(batch.hessian, batch.overlap)),
        rate=rate / 2**training.rollbacks,
    )
    if training.warm and (modes := setup.method.stiff_modes) and not training.rollbacks:
        steps += stiff_steps(gradients, curvature, modes, setup.method.stiff_rate, electrons)
    (update,), noise, back = np.split(np.asarray(steps), [1, len(batch.gradients)])
    stepped = psi.model.after_step(psi.parameters, update)
    perturbations = bootstrap.relaxed(perturbations, restoring, back) + noise
    parameters, perturbations = ranks.broadcast((stepped, perturbations))
    psi = WaveFunction(psi.model, parameters, psi.origin, psi.age + 1, perturbations, curvature)
    return VMCState(setup, psi, walkers, training)


def _averaged(training: Training, psi: WaveFunction) -> Training:
    """With these parameters and their perturbations counted in the running averages."""
    weight = min(1, AVERAGING / (len(training.energies) + 1))
    pairs = (training.average, psi.parameters), (training.average_perturbations, psi.perturbations)
    mean, perturbations = (new if old is None else old + weight * (new - old) for old, new in pairs)
    return training._replace(average=mean, average_perturbations=perturbations)


def _at_average(psi: WaveFunction, training: Training) -> WaveFunction:
    if training.average is None:
        return psi
    return psi._replace(parameters=training.average, perturbations=training.average_perturbations)


def finish(vmc: VMCState) -> VMCState:
    """Count the last step too, and freeze the parameters at their average."""
    setup, psi, walkers, training = vmc
    training = _averaged(training, psi) if training.energies else training
    return VMCState(setup, _at_average(psi, training), walkers, training._replace(finished=True))


def _advance(vmc: VMCState, context: Context, gradient: Gradient) -> VMCState:
    """Take one step, or roll back, or finish."""
    training, electrons = vmc.training, vmc.setup.system.electrons
    tolerance = context.settings.optimization.tolerance * electrons
    if len(training.energies) >= training.planned or (
        training.by_rule
        and len(training.energies) >= vmc.setup.method.fewest_steps
        and stopping.has_converged(training.energies, training.variances, tolerance)
    ):
        return finish(vmc)
    with np.errstate(all="ignore"):  # a NaN on any rank reaches all of them through the sums
        batch, walkers = gradient(vmc, context)
    rows = context.ranks.sum(batch.hessian.sum() + batch.overlap.sum())
    sound = np.isfinite(batch.gradients).all() and np.isfinite(rows)
    if sound and not stopping.has_diverged(batch.variance, training.variances, electrons):
        return descend(vmc._replace(walkers=walkers), batch, context)
    fault = "diverged" if sound else "met a NaN"
    fault = f"The optimisation {fault} at step {len(training.energies) + 1}"
    if training.rollbacks == MOST_ROLLBACKS:
        raise CalculationError(
            f"{fault}, after {MOST_ROLLBACKS} rollbacks. Lower `optimization.largest_step`, "
            "or set `network.precision` to float64."
        )
    context.report(Event(f"Warning: {fault}. All ranks rolled back, at half the learning rate."))
    return _rolled_back(vmc, context)


def _rolled_back(vmc: VMCState, context: Context) -> VMCState:
    setup, psi, (electrons, _), training = vmc
    psi = _at_average(psi, training)._replace(curvature=None)
    placed = tuple(place(setup.system, len(old), context.random) for old in electrons)
    walkers = Walkers(placed, first_step(setup.system))
    for twist in range(len(placed)):
        sampler, chain = walkers.chain(twist, psi.bands(setup, twist), setup, context)
        chain, _ = equilibrate(sampler, chain, context.ranks, context.random)
        walkers = walkers.after(twist, chain)
    return VMCState(setup, psi, walkers, training._replace(rollbacks=training.rollbacks + 1))
