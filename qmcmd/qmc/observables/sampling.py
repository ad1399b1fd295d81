"""Measuring along Markov chains: every proposal is evaluated, so the acceptance trick is free."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, cast

import numpy as np

from qmcmd.core.kernels.placement import namespace, placed, where_the_data_is
from qmcmd.core.kernels.types import PyTree
from qmcmd.core.ranks import Ranks
from qmcmd.core.statistics.correlation import covariance_of_mean
from qmcmd.core.system import System
from qmcmd.errors import CalculationError
from qmcmd.estimators import cutoffs
from qmcmd.qmc.observables.accumulator import Accumulator, LocalObservables, Sample
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative
from qmcmd.qmc.observables.local import Observer, observe
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.observables.orbital_response import OrbitalResponse
from qmcmd.qmc.sampling.sampler import Chain, Move, select
from qmcmd.qmc.sampling.walkers import decorrelating_moves
from qmcmd.settings import EstimatorSettings

NOT_EQUILIBRATED = "The walkers were still drifting when the equilibration reached its limit."


def is_guided(settings: EstimatorSettings) -> bool:
    """The paper's cutoffs keep the paper's density."""
    return settings.cutoff == "each_end"


def moves_per_sample(system: System, settings: EstimatorSettings) -> int:
    """The paper's cutoffs need both ends of one move."""
    return decorrelating_moves(system) if settings.cutoff == "each_end" else 1


def samples(
    chain: Chain,
    observer: Observer,
    response: PyTree,
    sweeps: int,
    with_start: bool = False,
    moves: int = 1,
) -> Iterator[Sample]:
    """`with_start` makes the start the first sample: it has to be evaluated anyway.

    Of several `moves` to a sample only the end is measured, as one move that is always accepted.
    """

    def evaluate(move: Move) -> LocalObservables:
        state = chain.state._replace(occupation=move.occupation)
        local = placed(observe(observer, state, response, chain.geometry, move.proposed))
        if not _are_finite(local.energy, local.d_log_psi):
            raise CalculationError(
                "The local energy or a derivative of log Psi is NaN or infinite at a sampled point."
            )
        return local._replace(weight=move.weight)

    current = evaluate(start := chain.stay())
    if with_start:
        yield Sample(current, current, start)
    for _ in range(sweeps - with_start):
        for _ in range(moves):
            move = chain.move()
        move = move if moves == 1 else chain.stay()
        proposed = evaluate(move)
        yield Sample(current, proposed, move)
        current = select(move.accepted, proposed, current)


@where_the_data_is()
def _are_finite(energy: np.ndarray, d_log_psi: np.ndarray) -> np.ndarray:
    xp = namespace(energy)
    return xp.isfinite(energy).all() & xp.isfinite(d_log_psi).all()


def typical_node_distance(sample: Sample, ranks: Ranks) -> float:
    """The median, but at most 1 bohr: a flat wave function has no length of its own."""
    return min(float(ranks.mean([np.median(np.asarray(sample.current.node_distance))])), 1.0)


def estimators_for(
    system: System,
    weights: np.ndarray,
    settings: EstimatorSettings,
    typical: float,
    free: bool,
    projector: np.ndarray | None = None,
) -> list[Accumulator]:
    """dE/dp at each epsilon that the `typical` node distance gives, then the other observables.

    `free` says that the system may be moved as a whole at no cost, and `projector` symmetrises.
    """
    scan = [fraction * typical for fraction in cutoffs.SCAN_FRACTIONS]
    named: dict[float | str, list] = {"auto": [cutoffs.automatic_epsilon(typical)], "scan": scan}
    epsilons = named.get(settings.epsilon, [settings.epsilon])
    modules = [import_module(f"qmcmd.qmc.observables.{name}") for name in settings.observables]
    others = [module.Observable(system, weights) for module in modules]
    d_log_psi = [
        EnergyDerivative(system, weights, settings, each, free, projector) for each in epsilons
    ]
    return d_log_psi + others


def measurement(
    estimators: list[Accumulator],
    ranks: Ranks,
    orbital: OrbitalResponse | None = None,
    group: Ranks | None = None,
) -> Measurement:
    """Of a scan, the one that the paper's rule picks. The `group` shares this rank's twists."""
    scan: list[dict[str, Any]] = []
    others: dict[str, Any] = {}
    projector = cast(EnergyDerivative, estimators[0]).projector
    rest = None if orbital is None else orbital.d_log_psi(projector, group)
    for estimator in estimators:
        values = estimator.values(ranks, group)
        if rest is not None and isinstance(estimator, EnergyDerivative):
            values = estimator.with_pulay(values, rest)
        estimates = {name: ranks.mean_and_error(each) for name, each in values.items()}
        if isinstance(estimator, EnergyDerivative):
            scan.append(estimates | {"values": values})
        else:
            others |= estimates
    parts = scan[0].keys() & {"pulay_forces", "pulay_pressure"}
    index = min(cutoffs.choose_epsilon([each[part] for each in scan]) for part in parts)
    chosen, final = estimators[index], scan[index].pop("values")
    forces, elsewhere = final["forces"], 0 if rest is None else ranks.mean_and_error(rest)[1] ** 2
    assert isinstance(chosen, EnergyDerivative)
    return Measurement(
        **scan[index],
        force_covariance=covariance_of_mean(forces.reshape(len(forces), -1), ranks),
        samples=int(ranks.sum(len(forces) // len(chosen.sweeps) * sum(chosen.sweeps))),
        epsilon=chosen.epsilon,
        warnings=chosen.warnings(final, ranks, elsewhere),
        observables=others,
    )
