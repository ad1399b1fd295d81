"""The accumulators of one measurement, and the means and errors that they give."""

import math
from functools import partial
from importlib import import_module
from typing import Any

import jax
import numpy as np

from qmcmd.core.ranks import Ranks
from qmcmd.core.statistics import covariance_of_mean
from qmcmd.estimators import cutoffs
from qmcmd.qmc.observables.accumulator import Accumulator, Sample, Values, typical_node_distance
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative
from qmcmd.qmc.observables.local import Observer, observed_again
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.observables.optimization_noise import OptimizationNoise
from qmcmd.qmc.observables.orbital_response import OrbitalResponse
from qmcmd.qmc.vmc.state import Context, VMCState
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.vmc.twists import TWISTS_PER_STEP, in_turn, symmetry_of
from qmcmd.qmc.wavefunction.bands import Bands

SWEEPS_PER_PROBE = 64  # of the optimisation's noise; a probe costs about five


class Accumulators:
    """They are set up on the first sample. Twists are counted among those of this rank."""

    def __init__(
        self, vmc: VMCState, context: Context, layout: TwistDistribution, planned: int
    ) -> None:
        (setup, psi, *_), choice = vmc, context.settings.estimators
        self._vmc, self._context, self._group = vmc, context, layout.group
        self._weights, forms = setup.weights[layout.own], (choice.hellmann_feynman,)
        terms = choice.control_variates, setup.method.shrinkage
        self.observer = Observer(psi.model, setup.hamiltonian, setup.system.spins[0], forms, *terms)
        self._scan: list[EnergyDerivative] = []  # at each epsilon
        self._others: list[Accumulator] = []
        self._orbital: OrbitalResponse | None = None
        perturbations = np.zeros((0, 1)) if psi.perturbations is None else psi.perturbations
        self._noise = OptimizationNoise(context.ranks, perturbations)
        probed = in_turn(len(self._weights), 0)[: math.ceil(TWISTS_PER_STEP / layout.groups)]
        self._probed = [] if psi.perturbations is None else probed
        # The fewer walkers the probed twists have, the more often they are probed.
        is_few = len(setup.twists) <= TWISTS_PER_STEP
        sweeps = SWEEPS_PER_PROBE if is_few else min(SWEEPS_PER_PROBE, planned)
        self._between_probes = math.ceil(sweeps * len(probed) / len(self._weights))

    def add(self, sample: Sample, bands: Bands, twist: int, sweep: int) -> None:
        if not self._scan:
            self._set_up(sample, bands)
        if orbital := self._orbital:
            sample = orbital.add(sample, self._scan[0].epsilon, twist)
        for accumulator in *self._scan, *self._others:
            accumulator.add(sample, twist)
        if twist in self._probed and not sweep % self._between_probes:
            again = partial(observed_again, self.observer, bands, sample.current)
            perturbed = map(again, self._noise.deviations)
            screened = map(orbital.screened, perturbed) if orbital else perturbed
            current, others = jax.device_get((sample.current, list(screened)))
            self._noise.add(current, others, self._weights[twist])

    def end_twist(self, bands: Bands, twist: int) -> None:
        if self._orbital is not None:
            self._orbital.settle(bands, twist)

    def _set_up(self, first: Sample, bands: Bands) -> None:
        (settings, ranks, *_), setup, weights = self._context, self._vmc.setup, self._weights
        choice, typical = settings.estimators, typical_node_distance(first, ranks)
        named: dict[float | str, list] = {
            "auto": [cutoffs.automatic_epsilon(typical)],
            "scan": [fraction * typical for fraction in cutoffs.SCAN_FRACTIONS],
        }
        symmetry = symmetry_of(setup.system, settings)
        symmetries = setup.method.removes_net_force, symmetry.projector() if symmetry else None
        for epsilon in named.get(choice.epsilon, [choice.epsilon]):
            self._scan.append(EnergyDerivative(setup.system, weights, choice, epsilon, *symmetries))
        for name in sorted({*choice.observables, *["structure_factor"] * bool(settings.bulk)}):
            module = import_module(f"qmcmd.qmc.observables.{name}")
            self._others.append(module.Observable(setup.system, weights))
        if setup.method.shrinkage:
            self._orbital = OrbitalResponse(weights, first.current, bands, ranks)

    def result(self) -> tuple[Measurement, Values, Values]:
        """With the errors of the sampling, and then `OptimizationNoise.variances`."""
        ranks, others = self._context.ranks, Values()
        for accumulator in self._others:
            others |= accumulator.values(ranks, self._group)
        result = measurement(self._scan, ranks, self._orbital, self._group)
        result.observables.update({n: ranks.mean_and_error(each) for n, each in others.items()})
        return result, *self._noise.variances(self._scan[0], result.variances())


def measurement(
    scan: list[EnergyDerivative],
    ranks: Ranks,
    orbital: OrbitalResponse | None = None,
    group: Ranks | None = None,
) -> Measurement:
    """At the epsilon that the paper's rule picks. The `group` shares this rank's twists."""
    rest = None if orbital is None else orbital.derivatives(scan[0].projector, group)
    values = [each.values(ranks, group) for each in scan]
    values = values if rest is None else [scan[0].with_pulay(each, rest) for each in values]
    found: list[dict[str, Any]] = [
        {name: ranks.mean_and_error(part) for name, part in each.items()} for each in values
    ]
    parts = found[0].keys() & {"pulay_forces", "pulay_pressure"}
    index = min(cutoffs.choose_epsilon([each[part] for each in found]) for part in parts)
    chosen, forces = scan[index], values[index]["forces"]
    elsewhere = 0 if rest is None else ranks.mean_and_error(rest).error ** 2
    return Measurement(
        **found[index],
        force_covariance=covariance_of_mean(forces.reshape(len(forces), -1), ranks),
        samples=int(ranks.sum(len(forces) // len(chosen.sweeps) * sum(chosen.sweeps))),
        epsilon=chosen.epsilon,
        warnings=chosen.warnings(values[index], ranks, elsewhere),
    )
