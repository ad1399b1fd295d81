"""Measuring an ensemble at frozen parameters, to a number of samples or to a wanted error."""

import dataclasses
import math

import numpy as np

from qmcmd.core.progress import Event
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.observables.sampling import NOT_EQUILIBRATED, is_guided
from qmcmd.qmc.vmc import size_correction
from qmcmd.qmc.vmc.accumulators import Accumulators
from qmcmd.qmc.vmc.state import Context, VMCState, Walkers
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.vmc.twists import TWISTS_PER_STEP
from qmcmd.settings import Settings

FIRST_ROUND = 16  # sweeps, from which the number that a wanted error needs is foreseen
# The share of a wanted error that the optimisation's noise may take, at first and once much
# sampling would be lost by optimising further.
NOISE_ALLOWED = 0.6, 0.85
MOST_OPTIMISING = 4  # times the samples of the measurement
Errors = dict[str, float]  # the largest allowed, of `forces` and `stress`, in atomic units
Outcome = Measurement | int  # or the optimisation steps that the wanted errors need first


def measure(vmc: VMCState, context: Context, wanted: Errors) -> tuple[Outcome, Walkers]:
    """Only the walkers change."""
    (setup, psi, walkers, _), (settings, ranks, _, report) = vmc, context
    twists, batch = len(setup.twists), ranks.count(walkers.electrons[0])
    per_sweep = batch * twists
    most = math.ceil(settings.sampling.most_samples / per_sweep)
    if settings.samples is None and wanted:
        planned = max(FIRST_ROUND // min(twists, TWISTS_PER_STEP), 2)
    else:
        planned = math.ceil((settings.samples or settings.sampling.samples) / per_sweep)

    layout = TwistDistribution.of(setup.weights, ranks)
    accumulators, visits = Accumulators(vmc, context, layout, planned), np.zeros(twists, int)
    walkers, own = layout.collected(walkers), layout.own
    from_bands = size_correction.from_bands(vmc, context) if settings.bulk else None
    done, warnings, equilibrated = 0, [], True
    guided, guides = is_guided(settings.estimators), np.zeros(len(own))
    while True:
        # A twist that stands for many takes as many more sweeps.
        before, visits = visits, np.ceil(planned * twists * setup.weights - 1e-9).astype(int)
        before, taken = before[own], batch * int(visits.sum())
        swept = int(before.sum())
        for index in np.flatnonzero(visits[own] > before).tolist():
            if len(own) > 1 or not done:  # their response is too large to keep for every twist
                bands = psi.bands(setup, own[index])
            chain = walkers.chain(index, bands, context)
            chain.guide = guides[index]
            equilibrated &= bool(done) or chain.equilibrate(layout.group, guided)
            guides[index] = chain.guide
            for _ in accumulators.sample(
                chain, bands, index, range(before[index], visits[own[index]])
            ):
                swept += 1
                report(Event("", "sampling", taken * swept // int(visits[own].sum()), taken))
            walkers = walkers.after(index, chain)
        allowed, done = NOISE_ALLOWED[done > 0], planned
        result, variances, probe_noise = accumulators.result()
        if from_bands is not None:
            result = size_correction.corrected(result, setup.system, *from_bands, twists)
        # Squared errors of each component, as shares of those wanted.
        sampling = _fractions(result.variances(), wanted)
        optimising = _fractions(variances, wanted) if variances else 0 * sampling
        result = result.with_variances(variances)
        if np.all(sampling + optimising <= 1):
            break
        excess = np.max(sampling / np.maximum(1 - optimising, 0.25))
        # Heavy tails in a few probes can pass for noise of the optimisation. Later ones will tell,
        # unless no more samples are needed.
        if variances and (
            excess <= 1 or np.max(optimising - _fractions(probe_noise, wanted)) > allowed**2
        ):
            steps = _more_steps(vmc, settings, optimising.max(), sampling.max() * taken)
            if steps:
                return steps, layout.returned(walkers)
        if excess <= 1 or done >= most:
            warnings.append(_missed(np.sqrt(np.max(sampling + optimising)), excess > 1))
            break
        # The largest of many noisy errors overstates the need, so far targets are neared in stages.
        # A squared error that one outlier has raised even falls as the square of the samples.
        growth = min(1.03 * excess, 1.5 * np.sqrt(excess))
        if sampling.max() <= 1:  # only the optimisation's noise is in the way, and it may be blur
            growth = min(growth, np.sqrt(2))
        planned = min(math.ceil(done * np.clip(growth, 1.1, 8)), most)
    warnings += [] if all(ranks.gather(equilibrated)) else [NOT_EQUILIBRATED]
    asked = result.observables if settings.estimators.observables else {}
    warned = (*warnings, *result.warnings)
    return dataclasses.replace(result, warnings=warned, observables=asked), layout.returned(walkers)


def _fractions(variances: dict[str, np.ndarray], wanted: Errors) -> np.ndarray:
    return np.concatenate([[], *(variances[n].ravel() / error**2 for n, error in wanted.items())])


def _more_steps(vmc: VMCState, settings: Settings, layout: float, samples: float) -> int:
    """Steps that bring the optimisation's `layout` of a squared error to a quarter, if they pay.

    `samples` is what the measurement would need without that noise.
    """
    steps = len(vmc.training.energies)
    affordable = MOST_OPTIMISING * min(samples, settings.sampling.most_samples)
    most = max(affordable / settings.sampling.walkers, settings.optimization.most_steps)
    return math.ceil(steps * np.clip(4 * layout - 1, 1, 3)) if 2 * steps <= most else 0


def _missed(factor: float, out_of_samples: bool) -> str:
    cause = (
        "Sampling stopped at `sampling.most_samples`."
        if out_of_samples
        else "The optimisation's noise holds it there: raise `sampling.walkers`."
    )
    return f"The error is {factor:.2g} times the one asked for. {cause}"
