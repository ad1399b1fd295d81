"""Measuring an ensemble at frozen parameters, to a number of samples or to a wanted error."""

import dataclasses
import math
from functools import partial
from typing import cast

import numpy as np

from qmcmd.core.progress import Event
from qmcmd.estimators import band_remainder, sampler
from qmcmd.estimators.band_remainder import BandRemainder
from qmcmd.estimators.energy_slope import EnergySlope
from qmcmd.estimators.estimator import Estimator
from qmcmd.estimators.local import Observer, observed_again, response_for
from qmcmd.estimators.optimization_noise import OptimizationNoise
from qmcmd.inputs.config import Settings
from qmcmd.statistics.measurement import Measurement
from qmcmd.vmc.state import Context, Ensemble, Walkers
from qmcmd.vmc.twists import in_turn

FIRST_ROUND = 16  # sweeps, from which the number that a wanted error needs is foreseen
SWEEPS_PER_PROBE = 64  # of the optimisation's noise; a probe costs about five
# The share of a wanted error that the optimisation's noise may take, at first and once much
# sampling would be lost by optimising further.
NOISE_ALLOWED = 0.6, 0.85
MOST_OPTIMISING = 4  # times the samples of the measurement
Errors = dict[str, float]  # the largest allowed, of `forces` and `stress`, in atomic units
Outcome = Measurement | int  # or the optimisation steps that the wanted errors need first


def measure(ensemble: Ensemble, context: Context, wanted: Errors) -> tuple[Outcome, Walkers]:
    """Only the walkers change."""
    (problem, psi, walkers, _), (settings, ranks, _, report) = ensemble, context
    system, weights, twists = problem.system, problem.weights, len(problem.twists)
    choice = settings.estimators
    split, remainder = band_remainder.applies(system, choice), None
    wanted_terms = (choice.hellmann_feynman,), choice.control_variates, split
    observer = Observer(psi.model, problem.hamiltonian, system.spins[0], *wanted_terms)
    estimators: list[Estimator] = []
    noise, probed = OptimizationNoise(ranks), () if psi.scatter is None else in_turn(twists, 0)
    between_probes = math.ceil(SWEEPS_PER_PROBE * max(len(probed), 1) / twists)
    batch = ranks.count(walkers.electrons[0])
    per_sweep = batch * twists
    most = math.ceil(settings.sampling.most_samples / per_sweep)
    if settings.samples is None and wanted:
        planned = max(FIRST_ROUND // twists, 2)
    else:
        planned = math.ceil((settings.samples or settings.sampling.samples) / per_sweep)

    done, taken, warnings, equilibrated = 0, 0, [], True
    while True:
        for twist in range(twists):
            if twists > 1 or not done:  # their response is too large to keep for every twist
                bands = psi.bands(problem, twist)
            chain = walkers.chain(twist, bands, context)
            equilibrated &= bool(done) or chain.equilibrate(ranks)
            response = response_for(observer, bands)
            samples = sampler.samples(chain, observer, response, planned - done)
            for sweep, sample in enumerate(samples, done):
                if not estimators:
                    typical = sampler.typical_node_distance(sample, ranks)
                    estimators = sampler.estimators_for(system, weights, choice, typical, True)
                    slope = cast(EnergySlope, estimators[0])
                    if split:
                        remainder = BandRemainder(weights, sample.current, bands, ranks)
                if remainder is not None:
                    sample = remainder.add(sample, slope.epsilon, twist)
                for estimator in estimators:
                    estimator.add(sample, twist)
                if psi.scatter is not None and twist in probed and not sweep % between_probes:
                    again = partial(observed_again, observer, bands, sample.current)
                    deviated = map(again, psi.scatter)
                    screened = map(remainder.screened, deviated) if remainder else deviated
                    noise.add(sample.current, list(screened), weights[twist])
                taken += batch
                report(Event("", "sampling", taken, planned * per_sweep))
            if remainder is not None:
                remainder.settle(bands, twist)
            walkers = walkers.after(twist, chain)
        allowed, done = NOISE_ALLOWED[done > 0], planned
        result = sampler.measurement(estimators, ranks, remainder)
        variances = noise.variances(slope, result.variances())
        # Squared errors of each component, as shares of those wanted.
        sampling = _shares(result.variances(), wanted)
        optimising = _shares(variances, wanted) if variances else 0 * sampling
        result = result.with_variances(variances)
        if np.all(sampling + optimising <= 1):
            break
        if optimising.max() > allowed**2:
            steps = _more_steps(ensemble, settings, optimising.max(), sampling.max() * taken)
            if steps:
                return steps, walkers
        excess = np.max(sampling / np.maximum(1 - optimising, 0.25))
        if excess <= 1 or done >= most:
            warnings.append(_missed(np.sqrt(np.max(sampling + optimising)), excess > 1))
            break
        # The largest of many noisy errors overstates the need, so far targets are neared in stages.
        # A squared error that one outlier has raised even falls as the square of the samples.
        growth = min(1.03 * excess, 1.5 * np.sqrt(excess))
        planned = min(math.ceil(done * np.clip(growth, 1.1, 8)), most)
    warnings += [] if equilibrated else [sampler.NOT_EQUILIBRATED]
    return dataclasses.replace(result, warnings=(*warnings, *result.warnings)), walkers


def _shares(variances: dict[str, np.ndarray], wanted: Errors) -> np.ndarray:
    return np.concatenate([[], *(variances[n].ravel() / error**2 for n, error in wanted.items())])


def _more_steps(ensemble: Ensemble, settings: Settings, share: float, samples: float) -> int:
    """Steps that bring the optimisation's `share` of a squared error to a quarter, if they pay.

    `samples` is what the measurement would need without that noise.
    """
    steps = len(ensemble.training.energies)
    affordable = MOST_OPTIMISING * min(samples, settings.sampling.most_samples)
    most = max(affordable / settings.sampling.walkers, settings.optimization.most_steps)
    return math.ceil(steps * np.clip(4 * share - 1, 1, 3)) if 2 * steps <= most else 0


def _missed(factor: float, out_of_samples: bool) -> str:
    cause = (
        "Sampling stopped at `sampling.most_samples`."
        if out_of_samples
        else "The optimisation's noise holds it there: raise `sampling.walkers`."
    )
    return f"The error is {factor:.2g} times the one asked for. {cause}"
