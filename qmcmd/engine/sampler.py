"""Measuring along Markov chains: every proposal is evaluated, so the acceptance trick is free."""

from collections.abc import Iterator

import jax
import numpy as np

from qmcmd.errors import CalculationError
from qmcmd.estimators import cutoffs
from qmcmd.estimators.accumulator import Accumulator
from qmcmd.estimators.local import Local, Observer, observe
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.estimators.tally import Sample
from qmcmd.hamiltonian.system import System
from qmcmd.parallel import Ranks
from qmcmd.sampling.chain import Chain, select
from qmcmd.statistics.measurement import Measurement
from qmcmd.types import PyTree

NOT_EQUILIBRATED = "The walkers were still drifting when the equilibration reached its limit."


def samples(chain: Chain, observer: Observer, response: PyTree, sweeps: int) -> Iterator[Sample]:
    def evaluate(electrons: np.ndarray, filling: PyTree) -> Local:
        state = chain.state._replace(filling=filling)
        local = jax.device_get(observe(observer, state, response, chain.geometry, electrons))
        if not all(np.isfinite(part).all() for part in (local.energy, local.slopes)):
            raise CalculationError(
                "The local energy or a derivative of log Psi is NaN or infinite at a sampled point."
            )
        return local

    current = evaluate(chain.electrons, chain.point.filling)
    for _ in range(sweeps):
        move = chain.move()
        proposed = evaluate(move.proposed, move.filling)
        yield Sample(current, proposed, move)
        current = select(move.accepted, proposed, current)


def typical_node_distance(sample: Sample, ranks: Ranks) -> float:
    """The median, but at most 1 bohr: a flat wave function has no length of its own."""
    return min(float(ranks.mean([np.median(sample.current.node_distance)])), 1.0)


class Recorder:
    """Accumulates samples at one epsilon, or at each of a scan, set by the first sample."""

    def __init__(
        self,
        system: System,
        settings: EstimatorSettings,
        ranks: Ranks,
        weights: np.ndarray,
        translation_invariant: bool,
    ) -> None:
        self._system, self._settings, self._ranks = system, settings, ranks
        self._options = weights, translation_invariant
        self._accumulators: list[Accumulator] = []

    def add(self, sample: Sample, twist: int = 0) -> None:
        if not self._accumulators:
            self._accumulators = [
                Accumulator(self._system, self._settings, epsilon, *self._options)
                for epsilon in self._epsilons(sample)
            ]
        for accumulator in self._accumulators:
            accumulator.add(sample, twist)

    def _epsilons(self, sample: Sample) -> list[float]:
        choice = self._settings.epsilon
        if not isinstance(choice, str):
            return [choice]
        typical = typical_node_distance(sample, self._ranks)
        if choice == "auto":
            return [cutoffs.automatic_epsilon(typical)]
        return [fraction * typical for fraction in cutoffs.SCAN_FRACTIONS]

    def observables(self, *parts: np.ndarray) -> dict[str, np.ndarray]:
        return self._accumulators[0].observables(*parts)

    def result(self) -> Measurement:
        scan = [accumulator.result(self._ranks) for accumulator in self._accumulators]
        index = cutoffs.choose_epsilon([each.pulay_forces for each in scan])
        pressures = [each.pulay_pressure for each in scan if each.pulay_pressure is not None]
        return scan[min(index, cutoffs.choose_epsilon(pressures)) if pressures else index]
