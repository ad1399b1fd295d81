"""All estimators on the same samples, and the electrons' structure."""

import math
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.core.progress import Event
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.estimators import cutoffs, structure
from qmcmd.estimators.hellmann_feynman import ESTIMATORS
from qmcmd.qmc.observables.accumulator import Sample, Values, typical_node_distance
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative, pulay_part
from qmcmd.qmc.observables.local import Observer, observed_again, response_for
from qmcmd.qmc.observables.orbital_response import OrbitalResponse, shrunk_response
from qmcmd.qmc.sampling.sampler import select
from qmcmd.qmc.vmc.chains import Chains
from qmcmd.qmc.vmc.chains import samples as drawn
from qmcmd.qmc.vmc.method import Method
from qmcmd.qmc.vmc.state import Context, VMCState
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.vmc.warm_start import batch_walkers
from qmcmd.qmc.wavefunction.bands import Bands
from qmcmd.settings import EstimatorSettings, VMCSettings

PLAIN = {"acceptance_trick": False, "cutoff": "none", "control_variates": False}
ACCEPTANCE = PLAIN | {"acceptance_trick": True}
HARD = ACCEPTANCE | {"cutoff": "one_point"}
PULAY = {
    "default form": PLAIN | {"pulay": "default"},
    "covariance": PLAIN,
    "covariance + acceptance": ACCEPTANCE,
    "+ one-point cutoff": HARD,
    "+ two-point cutoff": HARD | {"cutoff": "two_point"},
    "+ smooth cutoff, m = 1": HARD | {"cutoff": "smooth"},
    "+ smooth cutoff, m = 2": HARD | {"cutoff": "smooth", "moments": 2},
    "+ cutoff at each end": HARD | {"cutoff": "each_end"},
}
HELLMANN_FEYNMAN = {
    f"{form}{suffix}": options | {"hellmann_feynman": form}
    for suffix, options in (("", PLAIN), (" + acceptance", ACCEPTANCE))
    for form in ESTIMATORS
}
TOTAL: dict[str, dict[str, Any]] = {"paper's best": HARD, "qmcmd default": {}}
TABLES = {
    "hellmann_feynman_forces": HELLMANN_FEYNMAN,
    "pulay_forces": PULAY,
    "forces": TOTAL,
    "pulay_pressure": PULAY,
    "pressure": TOTAL,
    "stress": TOTAL,
}
STRUCTURE_SAMPLES, BINS, TIMED_SWEEPS = 8192, 40, 5
MOST_STORED = 2e6  # samples x atoms on a rank, since all are kept


class Recorder:
    """Keeps every sample."""

    def __init__(self, observer: Observer) -> None:
        self.observer, self.samples = observer, list[Sample]()

    def add(self, sample: Sample, bands: Bands, twist: int, sweep: int) -> None:
        self.samples.append(jax.device_get(sample))

    def end_twist(self, bands: Bands, twist: int) -> None:
        self.bands = bands


def compare(vmc: VMCState, context: Context, count: int) -> dict[str, Any]:
    """In atomic units, at the first twist. Means are of the first component; variances of all.

    The chain has no guide, so that the paper's estimators see the paper's density.
    """
    (setup, psi, *_), (_, ranks, random, report) = vmc, context
    system, start = setup.system, batch_walkers(vmc, context)
    walkers, method = len(start.electrons[0]), Method.of(system, VMCSettings())
    sweeps = max(math.ceil(min(count / ranks.size, MOST_STORED / len(system.numbers)) / walkers), 2)

    def observer(forms: Iterable[str], *terms: bool) -> Observer:
        return Observer(psi.model, setup.hamiltonian, system.spins[0], tuple(forms), *terms)

    papers = method._replace(is_guided=False, is_swept=False, moves_per_sample=1)
    plain = setup._replace(method=papers)
    first = VMCState(plain, psi, start._replace(electrons=start.electrons[:1]), vmc.training)
    chains = Chains(first, context, TwistDistribution.of(np.ones(1), ranks))
    recorder = Recorder(observer(ESTIMATORS, True))
    chains.run(recorder, np.array([sweeps]), sweeps * walkers * ranks.size)
    samples, bands = recorder.samples, recorder.bands

    typical = typical_node_distance(samples[0], ranks)
    scan = _scan(system, samples, typical, ranks)
    usual = observer(["ibp2"], True, method.shrinkage)
    timed = [
        drawn(
            *chains.walkers.chain(0, bands, plain, context), random, each, response_for(each, bands)
        )
        for each in (observer(["ibp2"], False), usual)
    ]
    seconds = _seconds_per_sweep(system, timed) / walkers
    default = _default(system, samples, usual, bands, cutoffs.automatic_epsilon(typical), ranks)
    tables: dict[str, dict[str, Any]] = {}
    for observable, variants in TABLES.items():
        if system.cell is None and "forces" not in observable:
            continue
        tables[observable] = {}
        for name, options in variants.items():
            found = _series(system, samples, options, scan["chosen"], ranks) if options else default
            row = _row(found, observable, ranks)
            tables[observable][name] = row | {"seconds": seconds[int(not options)]}
        report(Event("", "comparing", len(tables), len(TABLES)))
    return {
        "samples": len(samples) * walkers * ranks.size,
        "tables": tables,
        "scan": scan,
        "structure": _structure(system, samples, ranks),
    }


class Series(NamedTuple):
    """What one estimator makes of the samples."""

    estimator: EnergyDerivative
    means: Values  # of each walker
    singles: list[Values]
    pulay: np.ndarray  # (S, W, p) of single samples


def _estimator(system: System, options: dict, epsilon: float) -> EnergyDerivative:
    """Only the default, which has no options, removes the net force."""
    return EnergyDerivative(system, np.ones(1), EstimatorSettings(**options), epsilon, not options)


def _series(
    system: System, samples: list[Sample], options: dict, epsilon: float, ranks: Ranks
) -> Series:
    estimator, singles, pulay = _estimator(system, options, epsilon), [], []
    for sample in samples:
        estimator.add(sample)
    means = estimator.means(0, ranks)
    centre = ranks.mean(means.energy), ranks.mean(means.d_log_psi)
    for _, terms in map(estimator.per_walker, samples):
        singles.append(estimator.finalise(means, ranks, terms))
        pulay.append(pulay_part(estimator.settings, terms, *centre))
    return Series(estimator, estimator.values(ranks), singles, np.array(pulay))


def _default(
    system: System,
    samples: list[Sample],
    usual: Observer,
    bands: Bands,
    epsilon: float,
    ranks: Ranks,
) -> Series:
    """With shrinkage, the orbital response is the exact Pulay term less the screened one."""
    exact = _series(system, samples, {}, epsilon, ranks)
    if not usual.in_bands:
        return exact
    first = observed_again(usual, bands, samples[0].current)
    orbital = OrbitalResponse(np.ones(1), first, bands, ranks)
    current, screened = orbital.screened(first), []
    for _, proposed, move in samples:
        proposed = orbital.screened(observed_again(usual, bands, proposed))
        screened.append(Sample(current, proposed, move))
        current = select(move.accepted, proposed, current)
    estimator, means, singles, pulay = _series(system, screened, {}, epsilon, ranks)
    rest = shrunk_response(exact.pulay - pulay, bands.occupation_derivative(), ranks)
    singles = list(map(estimator.with_pulay, singles, rest))
    return Series(estimator, estimator.with_pulay(means, rest.mean(0)), singles, pulay + rest)


def _row(series: Series, name: str, ranks: Ranks) -> dict[str, Any]:
    sweeps, walkers, _ = series.pulay.shape
    values = np.reshape([each[name] for each in series.singles], (sweeps, walkers, -1))
    mean, error = ranks.mean_and_error(series.means[name].reshape(walkers, -1))
    variance = ranks.mean_and_error(np.mean((values - mean) ** 2, axis=(0, 2)))
    firsts = np.concatenate(ranks.gather(values[..., 0].ravel()))
    return {
        "estimate": Estimate(mean[0], error[0]),
        "variance": variance,
        "autocorrelation": np.mean(error**2) * len(firsts) / (variance.mean + 1e-300),
        "values": firsts,
    }


def _scan(system: System, samples: list[Sample], typical: float, ranks: Ranks) -> dict[str, Any]:
    """The one-point cutoff's mean and variance against epsilon, as in the paper's rule."""
    observable = "pulay_forces" if system.cell is None else "pulay_pressure"
    epsilons = typical * np.array(cutoffs.SCAN_FRACTIONS)
    rows, by_walker = [], []
    for epsilon in epsilons:
        series = _series(system, samples, HARD, epsilon, ranks)
        rows.append(_row(series, observable, ranks))
        values = series.means[observable]
        by_walker.append(np.concatenate(ranks.gather(values.reshape(len(values), -1)[:, 0])))
    estimates = [row["estimate"] for row in rows]
    has_phase = ranks.broadcast(bool(samples[0].current.has_phase))
    order = cutoffs.bias_order("one_point", 0, hamiltonian_moves=True, has_phase=has_phase)
    return {
        "observable": observable,
        "epsilons": epsilons,
        "estimates": estimates,
        "variances": [row["variance"] for row in rows],
        "chosen": float(epsilons[cutoffs.choose_epsilon(estimates)]),
        "order": order,
        "extrapolated": cutoffs.extrapolate(epsilons[:5], np.transpose(by_walker[:5]), order),
    }


def _seconds_per_sweep(system: System, runs: list[Iterator[tuple[Any, Sample]]]) -> np.ndarray:
    """On one rank, without and with control variates; the two take turns."""
    estimators, times = [_estimator(system, options, 0.01) for options in (HARD, {})], []
    for _ in range(TIMED_SWEEPS + 1):
        for estimator, sweeps in zip(estimators, runs, strict=True):
            start = time.perf_counter()
            estimator.add(next(sweeps)[1])
            times.append(time.perf_counter() - start)
    return np.median(np.reshape(times, (-1, 2))[1:], axis=0)


def _structure(system: System, samples: list[Sample], ranks: Ranks) -> dict[str, Any]:
    largest = 4.0 if system.cell is None else structure.largest_radius(system.cell)
    edges = np.linspace(0, largest, BINS + 1)
    sweeps = math.ceil(STRUCTURE_SAMPLES / (len(samples[0].move.accepted) * ranks.size))
    series: dict[str, list[structure.Profile]] = {}
    for sample in samples[:: max(len(samples) // sweeps, 1)][:sweeps]:
        electrons, scores = sample.current.electrons, 2 * sample.current.drift
        profiles = structure.spin_pair_correlations(
            electrons, scores, system.spins[0], edges, system.cell
        )
        around = electrons, scores, system.positions, edges
        if system.cell is None:
            profiles["density about the nuclei"] = structure.radial_density(*around)
        else:
            profiles["electron-nucleus"] = structure.electron_nucleus_correlation(
                *around, system.cell
            )
        for name, profile in profiles.items():
            series.setdefault(name, []).append(profile)
    return {
        "radii": structure.centres(edges),
        "profiles": {
            name: [ranks.mean_and_error(form) for form in np.mean(each, axis=0)]
            for name, each in series.items()
        },
    }
