"""The measuring loop, at frozen parameters, and how long it runs for a wanted error."""

import dataclasses
import math

import numpy as np

from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.vmc import size_correction
from qmcmd.qmc.vmc.accumulators import Accumulators
from qmcmd.qmc.vmc.chains import Chains
from qmcmd.qmc.vmc.state import Context, VMCState, Walkers
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.vmc.twists import TWISTS_PER_STEP
from qmcmd.settings import VMCSettings

FIRST_ROUND = 16  # sweeps, from which the number that a wanted error needs is foreseen
# The fraction of a wanted error that the optimisation's noise may take, at first and once much
# sampling would be lost by optimising further.
NOISE_ALLOWED = 0.6, 0.85
NOT_EQUILIBRATED = "The walkers were still drifting when the equilibration reached its limit."
MOST_OPTIMISING = 4  # times the samples of the measurement
Errors = dict[str, float]  # the largest allowed, of `forces` and `stress`, in atomic units
Outcome = Measurement | int  # or the optimisation steps that the wanted errors need first


def measure(vmc: VMCState, context: Context, wanted: Errors) -> tuple[Outcome, Walkers]:
    """Only the walkers change."""
    (setup, _, walkers, _), (settings, ranks, *_) = vmc, context
    twists, batch = len(setup.twists), ranks.count(walkers.electrons[0])
    most = math.ceil(settings.sampling.most_samples / (batch * twists))
    if settings.samples is None and wanted:
        planned = max(FIRST_ROUND // min(twists, TWISTS_PER_STEP), 2)
    else:
        planned = math.ceil((settings.samples or settings.sampling.samples) / (batch * twists))

    layout = TwistDistribution.of(setup.weights, ranks)
    accumulators, chains = Accumulators(vmc, context, layout, planned), Chains(vmc, context, layout)
    from_bands = size_correction.from_bands(vmc, context) if settings.bulk else None
    done, warnings = 0, []
    while True:
        # A twist that stands for many takes as many more sweeps.
        sweeps = np.ceil(planned * twists * setup.weights - 1e-9).astype(int)
        chains.run(accumulators, sweeps, taken := batch * int(sweeps.sum()))
        allowed, done = NOISE_ALLOWED[done > 0], planned
        result, variances, probe_noise = accumulators.result()
        if from_bands is not None:
            result = size_correction.corrected(result, setup.system, from_bands, twists)
        # Squared errors of each component, as fractions of those wanted.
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
                return steps, layout.returned(chains.walkers)
        if excess <= 1 or done >= most:
            warnings.append(_missed(np.sqrt(np.max(sampling + optimising)), excess > 1))
            break
        # The largest of many noisy errors overstates the need, so far targets are neared in stages.
        # A squared error that one outlier has raised even falls as the square of the samples.
        growth = min(1.03 * excess, 1.5 * np.sqrt(excess))
        if sampling.max() <= 1:  # only the optimisation's noise is in the way, and probes are noisy
            growth = min(growth, np.sqrt(2))
        planned = min(math.ceil(done * np.clip(growth, 1.1, 8)), most)
    warnings += [] if all(ranks.gather(chains.is_equilibrated)) else [NOT_EQUILIBRATED]
    asked = result.observables if settings.estimators.observables else {}
    result = dataclasses.replace(result, warnings=(*warnings, *result.warnings), observables=asked)
    return result, layout.returned(chains.walkers)


def _fractions(variances: dict[str, np.ndarray], wanted: Errors) -> np.ndarray:
    return np.concatenate([[], *(variances[n].ravel() / error**2 for n, error in wanted.items())])


def _more_steps(vmc: VMCState, settings: VMCSettings, part: float, needed: float) -> int:
    """Steps that bring the optimisation's `part` of a squared error to a quarter, if they pay.

    `needed` are the samples that the measurement would take without that noise.
    """
    steps = len(vmc.training.energies)
    affordable = MOST_OPTIMISING * min(needed, settings.sampling.most_samples)
    most = max(affordable / settings.sampling.walkers, settings.optimization.most_steps)
    return math.ceil(steps * np.clip(4 * part - 1, 1, 3)) if 2 * steps <= most else 0


def _missed(factor: float, out_of_samples: bool) -> str:
    cause = (
        "Sampling stopped at `sampling.most_samples`."
        if out_of_samples
        else "The optimisation's noise holds it there: raise `sampling.walkers`."
    )
    return f"The error is {factor:.2g} times the one asked for. {cause}"
