"""Measuring an ensemble at frozen parameters, to a number of samples or to a wanted error."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np

from qmcmd.config import Settings
from qmcmd.engine.ensemble import TWISTS_PER_STEP, Ensemble
from qmcmd.engine.sampler import NOT_EQUILIBRATED, Recorder, samples
from qmcmd.engine.training import open_chain
from qmcmd.engine.twists import in_turn
from qmcmd.estimators.local import Local, Observer, observe
from qmcmd.estimators.optimization_noise import OptimizationNoise
from qmcmd.estimators.tally import Sample
from qmcmd.parallel import Ranks
from qmcmd.progress import Event, Report
from qmcmd.statistics.measurement import Measurement
from qmcmd.types import PyTree
from qmcmd.wavefunction.bands import Bands

FIRST_ROUND = 16  # sweeps, from which the number that a wanted error needs is foreseen
SWEEPS_PER_PROBE = 64  # of the optimisation's noise; a probe costs about five
# The share of a wanted error that the optimisation's noise may take, at first and once much
# sampling would be lost by optimising further.
NOISE_ALLOWED = 0.6, 0.85
MOST_OPTIMISING = 4  # times the samples of the measurement


class Stream:
    """Samples of an ensemble, a twist at a time. Its walkers move on."""

    def __init__(
        self,
        ensemble: Ensemble,
        settings: Settings,
        ranks: Ranks,
        random: np.random.Generator,
        forms: tuple[str, ...],
        with_controls: bool,
    ) -> None:
        self._ensemble, self._settings, self._ranks, self._random = (
            ensemble,
            settings,
            ranks,
            random,
        )
        coulomb, up = ensemble.coulomb(settings), ensemble.system.spins[0]
        self._observer = Observer(ensemble.model, coulomb, up, forms, with_controls)
        self._solved: dict[int, tuple[Bands, PyTree]] = {}  # of one twist, since it is large
        self.equilibrated: dict[int, bool] = {}

    def sweeps(self, twist: int, count: int) -> Iterator[Sample]:
        ensemble = self._ensemble
        if twist not in self._solved:
            self._solved.clear()
            bands = ensemble.bands(twist)
            self._solved[twist] = bands, bands.geometry_response()
        bands, response = self._solved[twist]
        chain = open_chain(ensemble, twist, bands, self._settings, self._random)
        if twist not in self.equilibrated:
            self.equilibrated[twist] = chain.equilibrate(self._ranks)
        yield from samples(chain, self._observer, response, count)
        ensemble.walkers[twist], ensemble.step = chain.electrons, chain.step

    def deviated(self, twist: int, local: Local, deviation: np.ndarray) -> Local:
        """The walkers of a sample of this twist, observed with slightly other parameters."""
        bands, response = self._solved[twist]
        state = bands.state_after(deviation)._replace(filling=local.filling)
        geometry = self._ensemble.geometry(twist)
        return jax.device_get(observe(self._observer, state, response, geometry, local.electrons))


def measure(
    ensemble: Ensemble,
    settings: Settings,
    ranks: Ranks,
    random: np.random.Generator,
    report: Report,
    wanted: dict[str, float],
) -> Measurement | int:
    """The measurement, or the number of optimisation steps that its `wanted` errors need first.

    `wanted` holds the largest errors of `forces` and `stress`, in atomic units, or is empty.
    """
    choice = settings.estimators
    stream = Stream(
        ensemble, settings, ranks, random, (choice.hellmann_feynman,), choice.control_variates
    )
    recorder = Recorder(
        ensemble.system, choice, ranks, ensemble.weights, translation_invariant=True
    )
    noise, twists = OptimizationNoise(ranks), len(ensemble.twists)
    probed = () if ensemble.scatter is None else in_turn(twists, 0, TWISTS_PER_STEP)
    between_probes = math.ceil(SWEEPS_PER_PROBE * max(len(probed), 1) / twists)
    batch = len(ensemble.walkers[0]) * ranks.size
    per_sweep = batch * twists
    most = math.ceil(settings.sampling.most_samples / per_sweep)
    if settings.samples is None and wanted:
        planned = max(FIRST_ROUND // twists, 2)
    else:
        planned = math.ceil((settings.samples or settings.sampling.samples) / per_sweep)

    done, taken, warnings = 0, 0, []
    while True:
        for twist in range(twists):
            for sweep, sample in enumerate(stream.sweeps(twist, planned - done), done):
                recorder.add(sample, twist)
                if ensemble.scatter is not None and twist in probed and not sweep % between_probes:
                    deviated = [stream.deviated(twist, sample.current, d) for d in ensemble.scatter]
                    noise.add(sample.current, deviated, ensemble.weights[twist])
                taken += batch
                report(Event("", "sampling", taken, planned * per_sweep))
        allowed, done = NOISE_ALLOWED[done > 0], planned
        result = recorder.result()
        variances = noise.variances(recorder.observables, result.variances())
        # Squared errors of each component, as shares of those wanted.
        sampling = _shares(result.variances(), wanted)
        optimising = _shares(variances, wanted) if variances else 0 * sampling
        result = result.with_variances(variances)
        if np.all(sampling + optimising <= 1):
            break
        if optimising.max() > allowed**2:
            steps = _more_steps(ensemble, settings, optimising.max(), sampling.max() * taken)
            if steps:
                return steps
        excess = np.max(sampling / np.maximum(1 - optimising, 0.25))
        if excess <= 1 or done >= most:
            warnings.append(_missed(np.sqrt(np.max(sampling + optimising)), excess > 1))
            break
        # The largest of many noisy errors overstates the need, so far targets are neared in stages.
        planned = min(math.ceil(done * np.clip(1.03 * excess, 1.1, 8)), most)
    if not all(stream.equilibrated.values()):
        warnings.append(NOT_EQUILIBRATED)
    return dataclasses.replace(result, warnings=(*warnings, *result.warnings))


def _shares(variances: dict[str, np.ndarray], wanted: dict[str, float]) -> np.ndarray:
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
