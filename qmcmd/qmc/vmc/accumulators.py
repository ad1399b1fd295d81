"""What a measurement has counted so far, over its twists."""

import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import jax

from qmcmd.qmc.observables import orbital_response
from qmcmd.qmc.observables.accumulator import Accumulator, Sample, Values
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative
from qmcmd.qmc.observables.local import Observer, observed_again, response_for
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.observables.optimization_noise import OptimizationNoise
from qmcmd.qmc.observables.orbital_response import OrbitalResponse
from qmcmd.qmc.observables.sampling import (
    estimators_for,
    measurement,
    moves_per_sample,
    samples,
    typical_node_distance,
)
from qmcmd.qmc.sampling.sampler import Chain
from qmcmd.qmc.vmc.state import Context, VMCState
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.vmc.twists import TWISTS_PER_STEP, in_turn, symmetry_of
from qmcmd.qmc.wavefunction.bands import Bands

SWEEPS_PER_PROBE = 64  # of the optimisation's noise; a probe costs about five


class Accumulators:
    """The estimators of one measurement. They are set up on its first sample.

    Twists are counted among those of this rank's `layout`.
    """

    def __init__(
        self, vmc: VMCState, context: Context, layout: TwistDistribution, planned: int
    ) -> None:
        self._group, self._weights = layout.group, vmc.setup.weights[layout.own]
        (self._setup, self._psi, *_), self._context = vmc, context
        system, settings, twists = self._setup.system, context.settings, len(self._setup.twists)
        choice, symmetry = settings.estimators, symmetry_of(system, settings)
        terms = choice.control_variates, orbital_response.applies(system, choice)
        self._observer = Observer(
            self._psi.model,
            self._setup.hamiltonian,
            system.spins[0],
            (choice.hellmann_feynman,),
            *terms,
        )
        names = {*choice.observables, *["structure_factor"] * bool(settings.bulk)}
        self._choice = choice.model_copy(update={"observables": tuple(sorted(names))})
        self._projector = None if symmetry is None else symmetry.projector()
        self._estimators: list[Accumulator] = []
        self._orbital: OrbitalResponse | None = None
        self._noise = OptimizationNoise(context.ranks)
        # Many twists have short chains. The paper's cutoffs need a move.
        self._counts_start = twists > TWISTS_PER_STEP and choice.cutoff == "each_end"
        self._moves = moves_per_sample(system, choice)
        probed = in_turn(len(self._weights), 0)[: math.ceil(TWISTS_PER_STEP / layout.groups)]
        self._probed = [] if self._psi.perturbations is None else probed
        # The fewer walkers the probed twists have, the more often they are probed.
        sweeps = SWEEPS_PER_PROBE if twists <= TWISTS_PER_STEP else min(SWEEPS_PER_PROBE, planned)
        self._between_probes = math.ceil(sweeps * len(probed) / len(self._weights))

    def sample(self, chain: Chain, bands: Bands, twist: int, sweeps: range) -> Iterator[None]:
        """Yields after each sweep."""
        observer, weight = self._observer, self._weights[twist]
        response, with_start = response_for(observer, bands), self._counts_start and 0 in sweeps
        drawn = samples(chain, observer, response, len(sweeps), with_start, self._moves)
        for sweep, sample in zip(sweeps, drawn, strict=True):
            if not self._estimators:
                self._set_up(jax.device_get(sample), bands)
            if orbital := self._orbital:
                sample = orbital.add(sample, self._derivative.epsilon)
            for estimator in self._estimators:
                estimator.add(sample, twist)
            if twist in self._probed and not sweep % self._between_probes:
                assert self._psi.perturbations is not None
                current = jax.device_get(sample.current)
                again = partial(observed_again, observer, bands, current)
                deviated = map(again, self._psi.perturbations)
                screened = map(orbital.screened, deviated) if orbital else deviated
                self._noise.add(current, list(screened), weight)
            yield
        if self._orbital is not None:
            self._orbital.settle(bands, twist)

    def _set_up(self, first: Sample, bands: Bands) -> None:
        system, weights, ranks = self._setup.system, self._weights, self._context.ranks
        typical = typical_node_distance(first, ranks)
        self._estimators = estimators_for(
            system, weights, self._choice, typical, True, self._projector
        )
        if self._observer.in_bands:
            self._orbital = OrbitalResponse(weights, first.current, bands, ranks)

    @property
    def _derivative(self) -> EnergyDerivative:
        return cast(EnergyDerivative, self._estimators[0])

    def result(self) -> tuple[Measurement, Values, Values]:
        """With the errors of the sampling, and then `OptimizationNoise.variances`."""
        result = measurement(self._estimators, self._context.ranks, self._orbital, self._group)
        return result, *self._noise.variances(self._derivative, result.variances())
