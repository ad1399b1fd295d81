"""Forces and stress of the neural wave function against correlated finite differences."""

import jax
import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, assert_within, perturbed_model

from qmcmd import System
from qmcmd.compiler import kernel
from qmcmd.engine.sampler import samples
from qmcmd.estimators.accumulator import Accumulator
from qmcmd.estimators.local import Observer, observe
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.hamiltonian.cell import volume
from qmcmd.hamiltonian.coulomb import Coulomb
from qmcmd.parallel import Ranks
from qmcmd.sampling import walkers
from qmcmd.sampling.chain import Chain
from qmcmd.sampling.settings import SamplingSettings
from qmcmd.statistics.estimate import Estimate
from qmcmd.wavefunction import bands
from qmcmd.wavefunction.response import coordinate_count, deform

STEP, WALKERS = 1e-4, 256


@pytest.mark.parametrize(
    "system",
    [
        System([1] * 3, FOUR_SITES[:3], 0.9 * TRICLINIC, twist=(0.25, -0.1, 0.4)),
        System([1] * 3, 0.8 * FOUR_SITES[:3]),
    ],
    ids=["twisted cell", "molecule"],
)
def test_estimators_equal_the_slope_of_the_reweighted_energy(system):
    model, state, geometry, references = perturbed_model(system, noise=0.08)
    coulomb = Coulomb.plan(system.numbers, system.cell, 1e-6)
    observer = Observer(model, coulomb, 2, ("ibp2",), with_controls=True)
    response = references and bands.geometry_response(model, state.parameters, geometry, references)
    random, ranks = np.random.default_rng(0), Ranks()
    start = walkers.place(system, WALKERS, random)
    chain = Chain(model, state, geometry, start, 0.3, SamplingSettings(), random)
    assert chain.equilibrate(ranks)

    @kernel(0)
    def moved(change, electrons):
        """log |Psi|^2 at another geometry, with the bands solved anew."""
        electrons, there = deform(change, electrons, geometry)
        new = state._replace(bands=bands.solve(model, state.parameters, there, references)[0])
        return (
            jax.vmap(lambda x: 2 * model.log_psi(new, x, there).real)(electrons),
            new,
            there,
            electrons,
        )

    def reweighted(change, electrons):
        log_density, new, there, electrons = moved(change, electrons)
        return np.array(
            [log_density, observe(observer, new, response, there, electrons).energy.real]
        )

    count = coordinate_count(geometry)
    # A random direction probes all components at once: one of the nuclei, one of the strain.
    directions = random.standard_normal(count) * np.array(
        [np.arange(count) < 9, np.arange(count) >= 9]
    )
    directions = [each / np.linalg.norm(each) for each in directions if each.any()]
    accumulator = Accumulator(system, EstimatorSettings(), 0.05, np.ones(1), False)
    ends = []
    for index, sample in enumerate(samples(chain, observer, response, 120)):
        accumulator.add(sample)
        if index % 2:
            x = chain.electrons
            ends.append([[reweighted(sign * STEP * d, x) for sign in (1, -1)] for d in directions])

    values = accumulator.walker_values(ranks)

    def gradient(forces, stress):
        strain = [] if system.cell is None else [values[stress] * volume(system.cell)]
        return np.hstack([-values[forces].reshape(WALKERS, -1), *strain])

    total, operator = (
        gradient("forces", "stress"),
        gradient("hellmann_feynman_forces", "virial_stress"),
    )
    for direction, (plus, minus) in zip(
        directions, np.transpose(ends, (1, 2, 3, 0, 4)), strict=True
    ):
        energy, (weight_slope, energy_slope) = (plus[1] + minus[1]) / 2, (plus - minus) / (2 * STEP)
        slope = energy_slope + (energy - energy.mean()) * (weight_slope - weight_slope.mean())
        pulay = abs(np.mean((total - operator) @ direction))
        difference = Estimate.of(total @ direction - slope.mean(0))
        assert_within(difference, 0, largest_error=pulay / 6)
