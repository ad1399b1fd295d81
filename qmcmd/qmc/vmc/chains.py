"""The Markov chains of a measurement, and the samples that they give."""

import functools
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from qmcmd.core.kernels.placement import namespace, placed, where_the_data_is
from qmcmd.core.kernels.stacks import joined, share
from qmcmd.core.kernels.types import PyTree
from qmcmd.core.progress import Event
from qmcmd.errors import CalculationError
from qmcmd.qmc.observables.accumulator import LocalObservables, Sample
from qmcmd.qmc.observables.local import Observer, observe, response_for
from qmcmd.qmc.sampling.sampler import Chain, Move, Sampler, equilibrate, select
from qmcmd.qmc.vmc.state import Context, VMCState
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.vmc.twists import TWISTS_PER_STEP
from qmcmd.qmc.wavefunction.bands import Bands, Stack
from qmcmd.qmc.wavefunction.orbitals import occupations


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
        state = state._replace(occupation=occupations.draw(move.excitations, random))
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


class Sink(Protocol):
    """What the loop hands its samples to."""

    observer: Observer

    def add(self, sample: Sample, bands: Bands, twist: int, sweep: int) -> None: ...

    def end_twist(self, bands: Bands, twist: int) -> None: ...


class Chains:
    """At this rank's twists. Those of one stack move together, and share their tuning."""

    def __init__(self, vmc: VMCState, context: Context, layout: TwistDistribution) -> None:
        self._setup, self._context, self._layout = vmc.setup, context, layout
        self.walkers, self.is_equilibrated = layout.collected(vmc.walkers), True
        self._stacks = self.walkers.stacks(vmc.setup, vmc.setup.weights[layout.own], layout.group)
        self._done, self._guides = np.zeros(len(layout.own), int), dict.fromkeys(self._stacks, 0.0)
        # Their response is too large to keep for every twist.
        self._bands = functools.lru_cache(1)(
            lambda stack: vmc.psi.stack(vmc.setup, layout.own[list(stack)])
        )

    def run(self, sink: Sink, sweeps: np.ndarray, total: int) -> None:
        """Until each twist has had its `sweeps` (T,), which make a `total` of samples."""
        (_, _, random, report), method = self._context, self._setup.method
        wanted, done = sweeps[self._layout.own], self._done
        # Many twists have short chains, so the start counts. The paper's cutoffs need a move.
        counts_start = len(sweeps) > TWISTS_PER_STEP and method.is_guided
        for stack in self._stacks:
            due = [(n, twist) for n, twist in enumerate(stack) if done[twist] < wanted[twist]]
            if not due:
                continue
            bands, is_new = self._bands(stack), not done[stack[0]]
            sampler, chain = self._started(stack, bands, is_new)
            response = joined([response_for(sink.observer, each) for each in bands.members])
            what = sink.observer, response, counts_start and is_new, method.moves_per_sample
            drawn = samples(sampler, chain, random, *what)
            while left := [(n, twist) for n, twist in due if done[twist] < wanted[twist]]:
                chain, sample = next(drawn)
                for n, twist in left:
                    sink.add(
                        share(sample, n, len(stack)), bands.members[n], twist, int(done[twist])
                    )
                    done[twist] += 1
                report(Event("", "sampling", int(total * done.sum() // wanted.sum()), total))
            for n, twist in due:
                sink.end_twist(bands.members[n], twist)
            self.walkers = self.walkers.after(stack, chain)

    def _started(self, stack: tuple[int, ...], bands: Stack, is_new: bool) -> tuple[Sampler, Chain]:
        sampler, chain = self.walkers.chain(stack, bands, self._setup, self._context)
        if is_new:
            how = self._layout.group, self._context.random, self._setup.method.is_guided
            chain, has_settled = equilibrate(sampler, chain, *how)
            self.is_equilibrated &= has_settled
            self._guides[stack] = chain.guide
        return sampler, chain._replace(guide=self._guides[stack])
