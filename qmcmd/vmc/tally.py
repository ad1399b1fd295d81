"""What a measurement has counted so far, over its twists."""

import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import jax

from qmcmd.estimators import band_remainder, sampler
from qmcmd.estimators.band_remainder import BandRemainder
from qmcmd.estimators.energy_slope import EnergySlope
from qmcmd.estimators.estimator import Estimator, Sample, Values
from qmcmd.estimators.local import Observer, observed_again, response_for
from qmcmd.estimators.optimization_noise import OptimizationNoise
from qmcmd.sampling.chain import Chain
from qmcmd.statistics.measurement import Measurement
from qmcmd.vmc.sharing import Share
from qmcmd.vmc.state import Context, Ensemble
from qmcmd.vmc.twists import TWISTS_PER_STEP, in_turn, symmetry_of
from qmcmd.wavefunction.bands import Bands

SWEEPS_PER_PROBE = 64  # of the optimisation's noise; a probe costs about five


class Tally:
    """The estimators of one measurement. They are set up on its first sample.

    Twists are counted among those of this rank's `share`.
    """

    def __init__(self, ensemble: Ensemble, context: Context, share: Share, planned: int) -> None:
        self._group, self._weights = share.group, ensemble.problem.weights[share.own]
        (self._problem, self._psi, *_), self._context = ensemble, context
        system, settings, twists = self._problem.system, context.settings, len(self._problem.twists)
        choice, symmetry = settings.estimators, symmetry_of(system, settings)
        terms = choice.control_variates, band_remainder.applies(system, choice)
        self._observer = Observer(
            self._psi.model,
            self._problem.hamiltonian,
            system.spins[0],
            (choice.hellmann_feynman,),
            *terms,
        )
        names = {*choice.observables, *["structure_factor"] * bool(settings.bulk)}
        self._choice = choice.model_copy(update={"observables": tuple(sorted(names))})
        self._projector = None if symmetry is None else symmetry.projector()
        self._estimators: list[Estimator] = []
        self._remainder: BandRemainder | None = None
        self._noise = OptimizationNoise(context.ranks)
        # Many twists have short chains. The paper's cutoffs need a move.
        self._counts_start = twists > TWISTS_PER_STEP and choice.cutoff == "each_end"
        self._moves = sampler.moves_per_sample(system, choice)
        probed = in_turn(len(self._weights), 0)[: math.ceil(TWISTS_PER_STEP / share.groups)]
        self._probed = [] if self._psi.scatter is None else probed
        # The fewer walkers the probed twists have, the more often they are probed.
        sweeps = SWEEPS_PER_PROBE if twists <= TWISTS_PER_STEP else min(SWEEPS_PER_PROBE, planned)
        self._between_probes = math.ceil(sweeps * len(probed) / len(self._weights))

    def sample(self, chain: Chain, bands: Bands, twist: int, sweeps: range) -> Iterator[None]:
        """Yields after each sweep."""
        observer, weight = self._observer, self._weights[twist]
        response, with_start = response_for(observer, bands), self._counts_start and 0 in sweeps
        samples = sampler.samples(chain, observer, response, len(sweeps), with_start, self._moves)
        for sweep, sample in zip(sweeps, samples, strict=True):
            if not self._estimators:
                self._set_up(jax.device_get(sample), bands)
            if remainder := self._remainder:
                sample = remainder.add(sample, self._slope.epsilon)
            for estimator in self._estimators:
                estimator.add(sample, twist)
            if twist in self._probed and not sweep % self._between_probes:
                assert self._psi.scatter is not None
                current = jax.device_get(sample.current)
                again = partial(observed_again, observer, bands, current)
                deviated = map(again, self._psi.scatter)
                screened = map(remainder.screened, deviated) if remainder else deviated
                self._noise.add(current, list(screened), weight)
            yield
        if self._remainder is not None:
            self._remainder.settle(bands, twist)

    def _set_up(self, first: Sample, bands: Bands) -> None:
        system, weights, ranks = self._problem.system, self._weights, self._context.ranks
        typical = sampler.typical_node_distance(first, ranks)
        self._estimators = sampler.estimators_for(
            system, weights, self._choice, typical, True, self._projector
        )
        if self._observer.in_bands:
            self._remainder = BandRemainder(weights, first.current, bands, ranks)

    @property
    def _slope(self) -> EnergySlope:
        return cast(EnergySlope, self._estimators[0])

    def result(self) -> tuple[Measurement, Values, Values]:
        """With the errors of the sampling, and then `OptimizationNoise.variances`."""
        result = sampler.measurement(
            self._estimators, self._context.ranks, self._remainder, self._group
        )
        return result, *self._noise.variances(self._slope, result.variances())
