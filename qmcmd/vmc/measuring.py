"""Measuring an ensemble at frozen parameters, to a number of samples or to a wanted error."""

import dataclasses
import math

import numpy as np

from qmcmd.core.progress import Event
from qmcmd.estimators import sampler
from qmcmd.inputs.config import Settings
from qmcmd.statistics.measurement import Measurement
from qmcmd.vmc import correcting
from qmcmd.vmc.sharing import Share
from qmcmd.vmc.state import Context, Ensemble, Walkers
from qmcmd.vmc.tally import Tally
from qmcmd.vmc.twists import TWISTS_PER_STEP

FIRST_ROUND = 16  # sweeps, from which the number that a wanted error needs is foreseen
# The share of a wanted error that the optimisation's noise may take, at first and once much
# sampling would be lost by optimising further.
NOISE_ALLOWED = 0.6, 0.85
MOST_OPTIMISING = 4  # times the samples of the measurement
Errors = dict[str, float]  # the largest allowed, of `forces` and `stress`, in atomic units
Outcome = Measurement | int  # or the optimisation steps that the wanted errors need first


def measure(ensemble: Ensemble, context: Context, wanted: Errors) -> tuple[Outcome, Walkers]:
    """Only the walkers change."""
    (problem, psi, walkers, _), (settings, ranks, _, report) = ensemble, context
    twists, batch = len(problem.twists), ranks.count(walkers.electrons[0])
    per_sweep = batch * twists
    most = math.ceil(settings.sampling.most_samples / per_sweep)
    if settings.samples is None and wanted:
        planned = max(FIRST_ROUND // min(twists, TWISTS_PER_STEP), 2)
    else:
        planned = math.ceil((settings.samples or settings.sampling.samples) / per_sweep)

    share = Share.of(problem.weights, ranks)
    tally, visits = Tally(ensemble, context, share, planned), np.zeros(twists, int)
    walkers, own = share.collected(walkers), share.own
    from_bands = correcting.from_bands(ensemble, context) if settings.bulk else None
    done, warnings, equilibrated = 0, [], True
    guided, guides = sampler.is_guided(settings.estimators), np.zeros(len(own))
    while True:
        # A twist that stands for many takes as many more sweeps.
        before, visits = visits, np.ceil(planned * twists * problem.weights - 1e-9).astype(int)
        before, taken = before[own], batch * int(visits.sum())
        swept = int(before.sum())
        for index in np.flatnonzero(visits[own] > before).tolist():
            if len(own) > 1 or not done:  # their response is too large to keep for every twist
                bands = psi.bands(problem, own[index])
            chain = walkers.chain(index, bands, context)
            chain.guide = guides[index]
            equilibrated &= bool(done) or chain.equilibrate(share.group, guided)
            guides[index] = chain.guide
            for _ in tally.sample(chain, bands, index, range(before[index], visits[own[index]])):
                swept += 1
                report(Event("", "sampling", taken * swept // int(visits[own].sum()), taken))
            walkers = walkers.after(index, chain)
        allowed, done = NOISE_ALLOWED[done > 0], planned
        result, variances, blur = tally.result()
        if from_bands is not None:
            result = correcting.corrected(result, problem.system, *from_bands, twists)
        # Squared errors of each component, as shares of those wanted.
        sampling = _shares(result.variances(), wanted)
        optimising = _shares(variances, wanted) if variances else 0 * sampling
        result = result.with_variances(variances)
        if np.all(sampling + optimising <= 1):
            break
        excess = np.max(sampling / np.maximum(1 - optimising, 0.25))
        # Heavy tails in a few probes can pass for noise of the optimisation. Later ones will tell,
        # unless no more samples are needed.
        if variances and (excess <= 1 or np.max(optimising - _shares(blur, wanted)) > allowed**2):
            steps = _more_steps(ensemble, settings, optimising.max(), sampling.max() * taken)
            if steps:
                return steps, share.returned(walkers)
        if excess <= 1 or done >= most:
            warnings.append(_missed(np.sqrt(np.max(sampling + optimising)), excess > 1))
            break
        # The largest of many noisy errors overstates the need, so far targets are neared in stages.
        # A squared error that one outlier has raised even falls as the square of the samples.
        growth = min(1.03 * excess, 1.5 * np.sqrt(excess))
        if sampling.max() <= 1:  # only the optimisation's noise is in the way, and it may be blur
            growth = min(growth, np.sqrt(2))
        planned = min(math.ceil(done * np.clip(growth, 1.1, 8)), most)
    warnings += [] if all(ranks.gather(equilibrated)) else [sampler.NOT_EQUILIBRATED]
    asked = result.observables if settings.estimators.observables else {}
    warned = (*warnings, *result.warnings)
    return dataclasses.replace(result, warnings=warned, observables=asked), share.returned(walkers)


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
