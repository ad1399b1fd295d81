"""All estimators on the same samples, and the electrons' structure."""

import math
import time
from typing import Any

import numpy as np

from qmcmd.config import Settings
from qmcmd.engine.ensemble import Ensemble
from qmcmd.engine.measuring import Stream
from qmcmd.engine.sampler import typical_node_distance
from qmcmd.estimators import cutoffs, structure
from qmcmd.estimators.accumulator import Accumulator
from qmcmd.estimators.hellmann_feynman import ESTIMATORS
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.estimators.tally import Sample
from qmcmd.hamiltonian.system import System
from qmcmd.parallel import Ranks
from qmcmd.progress import Event, Report
from qmcmd.statistics.estimate import Estimate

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


def compare(
    ensemble: Ensemble,
    settings: Settings,
    ranks: Ranks,
    random: np.random.Generator,
    report: Report,
    count: int,
) -> dict[str, Any]:
    """In atomic units, at the first twist. Means are of the first component; variances of all."""
    system, walkers = ensemble.system, len(ensemble.walkers[0])
    sweeps = math.ceil(min(count / ranks.size, MOST_STORED / len(system.numbers)) / walkers)
    stream = Stream(ensemble, settings, ranks, random, tuple(ESTIMATORS), with_controls=True)
    samples = []
    for sample in stream.sweeps(0, max(sweeps, 2)):
        samples.append(sample)
        report(Event("", "sampling", len(samples), sweeps))

    typical = typical_node_distance(samples[0], ranks)
    scan = _scan(system, samples, typical, ranks)
    seconds = _seconds_per_sample(ensemble, settings, ranks, random)
    tables: dict[str, dict[str, Any]] = {}
    for observable, variants in TABLES.items():
        if system.cell is None and "forces" not in observable:
            continue
        tables[observable] = {}
        for name, options in variants.items():
            epsilon = scan["chosen"] if options else cutoffs.automatic_epsilon(typical)
            accumulator = _accumulate(system, samples, options, epsilon)
            row = _row(accumulator, samples, observable, ranks)
            tables[observable][name] = row | {"seconds": seconds[not options]}
        report(Event("", "comparing", len(tables), len(TABLES)))
    return {
        "samples": len(samples) * walkers * ranks.size,
        "tables": tables,
        "scan": scan,
        "structure": _structure(system, samples, ranks),
    }


def _accumulate(
    system: System, samples: list[Sample], options: dict[str, Any], epsilon: float
) -> Accumulator:
    """Only the default, which has no options, removes the net force."""
    accumulator = Accumulator(
        system, EstimatorSettings(**options), epsilon, np.ones(1), not options
    )
    for sample in samples:
        accumulator.add(sample)
    return accumulator


def _row(
    accumulator: Accumulator, samples: list[Sample], observable: str, ranks: Ranks
) -> dict[str, Any]:
    walkers = len(samples[0].move.accepted)
    values = accumulator.sample_values(samples, ranks)[observable].reshape(
        len(samples), walkers, -1
    )
    by_walker = accumulator.walker_values(ranks)[observable].reshape(walkers, -1)
    mean, error = ranks.mean_and_error(by_walker)
    variance = Estimate(*ranks.mean_and_error(np.mean((values - mean) ** 2, axis=(0, 2))))
    return {
        "estimate": Estimate(mean[0], error[0]),
        "variance": variance,
        "autocorrelation": np.mean(error**2)
        * values[..., 0].size
        * ranks.size
        / (variance.mean + 1e-300),
        "values": np.concatenate(ranks.gather(values[..., 0].ravel())),
    }


def _scan(system: System, samples: list[Sample], typical: float, ranks: Ranks) -> dict[str, Any]:
    """The one-point cutoff's mean and variance against epsilon, as in the paper's rule."""
    observable = "pulay_forces" if system.cell is None else "pulay_pressure"
    epsilons = typical * np.array(cutoffs.SCAN_FRACTIONS)
    rows, by_walker = [], []
    for epsilon in epsilons:
        accumulator = _accumulate(system, samples, HARD, epsilon)
        rows.append(_row(accumulator, samples, observable, ranks))
        values = accumulator.walker_values(ranks)[observable]
        by_walker.append(np.concatenate(ranks.gather(values.reshape(len(values), -1)[:, 0])))
    estimates = [row["estimate"] for row in rows]
    has_phase = ranks.broadcast(samples[0].current.has_phase)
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


def _seconds_per_sample(
    ensemble: Ensemble, settings: Settings, ranks: Ranks, random: np.random.Generator
) -> list[float]:
    """On one rank, with IBP2, without and with control variates; the two take turns."""
    times: list[list[float]] = [[], []]
    runs = []
    for options in (HARD, {}):
        stream = Stream(ensemble, settings, ranks, random, ("ibp2",), with_controls=not options)
        runs.append(
            (stream.sweeps(0, TIMED_SWEEPS + 1), _accumulate(ensemble.system, [], options, 0.01))
        )
    for _ in range(TIMED_SWEEPS + 1):
        for durations, (sweeps, accumulator) in zip(times, runs, strict=True):
            start = time.perf_counter()
            accumulator.add(next(sweeps))
            durations.append(time.perf_counter() - start)
    return [float(np.median(durations[1:])) / len(ensemble.walkers[0]) for durations in times]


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
            name: [Estimate(*ranks.mean_and_error(form)) for form in np.mean(each, axis=0)]
            for name, each in series.items()
        },
    }
