"""Samples along a chain. Every proposal is observed, so the acceptance trick is free."""

from collections.abc import Iterator

import numpy as np

from qmcmd.core.kernels.placement import namespace, placed, where_the_data_is
from qmcmd.core.kernels.types import PyTree
from qmcmd.core.ranks import Ranks
from qmcmd.errors import CalculationError
from qmcmd.qmc.observables.accumulator import LocalObservables, Sample
from qmcmd.qmc.observables.local import Observer, observe
from qmcmd.qmc.sampling.sampler import Chain, Move, Sampler, select


def samples(
    sampler: Sampler,
    chain: Chain,
    random: np.random.Generator,
    observer: Observer,
    response: PyTree,
    with_start: bool = False,
    moves: int = 1,
) -> Iterator[tuple[Chain, Sample]]:
    """Without end. `with_start` makes the start the first: it has to be evaluated anyway.

    Of several `moves` to a sample only the end is measured, as one move that is always accepted.
    """

    def evaluate(move: Move) -> LocalObservables:
        _, state, geometry = sampler.target
        state = state._replace(occupation=move.occupation)
        local = placed(observe(observer, state, response, geometry, move.proposed))
        if not _are_finite(local.energy, local.d_log_psi):
            raise CalculationError(
                "The local energy or a derivative of log Psi is NaN or infinite at a sampled point."
            )
        return local._replace(weight=move.weight)

    current = evaluate(start := chain.stay())
    if with_start:
        yield chain, Sample(current, current, start)
    while True:
        for _ in range(moves):
            chain, move = sampler.step(chain, random)
        move = move if moves == 1 else chain.stay()
        proposed = evaluate(move)
        yield chain, Sample(current, proposed, move)
        current = select(move.accepted, proposed, current)


@where_the_data_is()
def _are_finite(energy: np.ndarray, d_log_psi: np.ndarray) -> np.ndarray:
    xp = namespace(energy)
    return xp.isfinite(energy).all() & xp.isfinite(d_log_psi).all()


def typical_node_distance(sample: Sample, ranks: Ranks) -> float:
    """The median, but at most 1 bohr: a flat wave function has no length of its own."""
    return min(float(ranks.mean([np.median(np.asarray(sample.current.node_distance))])), 1.0)
