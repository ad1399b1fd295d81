"""Forces and stress of the neural wave function against correlated finite differences."""

import jax
import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, assert_within, perturbed_model, quickly

from qmcmd import System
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

STEP, WALKERS = 1e-5, 256
TWIST = 0.25, -0.1, 0.4


def mover(model, state, geometry, references):
    """log Psi, state, geometry and electrons after a change, with the bands solved anew."""

    @quickly
    def moved(change, electrons):
        electrons, there = deform(change, electrons, geometry)
        new = state._replace(bands=bands.solve(model, state.parameters, there, references)[0])
        return jax.vmap(lambda x: model.log_psi(new, x, there))(electrons), new, there, electrons

    return moved


def gradients(system, accumulator):
    """Each walker's dE/dp, and its Pulay part."""
    values = accumulator.walker_values(Ranks())

    def gradient(forces, stress):
        strain = [] if system.cell is None else [values[stress] * volume(system.cell)]
        return np.hstack([-values[forces].reshape(WALKERS, -1), *strain])

    total = gradient("forces", "stress")
    return total, total - gradient("hellmann_feynman_forces", "virial_stress")


@pytest.mark.parametrize(
    "system",
    [
        System([1] * 3, FOUR_SITES[:3], 0.9 * TRICLINIC, twist=TWIST),
        System([1] * 3, 0.8 * FOUR_SITES[:3], spins=(1, 1)),
    ],
    ids=["twisted cell", "molecule"],
)
def test_estimators_equal_the_slope_of_the_reweighted_energy(system):
    """Neither has a nodal surface, at which the finite difference would have no variance."""
    model, state, geometry, references = perturbed_model(system, noise=0.08)
    moved, count = mover(model, state, geometry, references), coordinate_count(geometry)
    coulomb = Coulomb.plan(system.numbers, system.cell, 1e-6)
    observer = Observer(model, coulomb, system.spins[0], ("ibp2",), with_controls=True)
    arguments = model, state.parameters, geometry, references
    response = references and bands.geometry_response(*arguments, 0.0)
    random = np.random.default_rng(0)
    start = walkers.place(system, WALKERS, random)
    chain = Chain(model, state, geometry, start, 0.3, SamplingSettings(), random)
    assert chain.equilibrate(Ranks())

    # The slopes of log Psi, phase included, need no statistics.
    x, probe = chain.electrons, random.standard_normal(count)
    slopes = observe(observer, state, response, geometry, x).slopes
    change = np.exp(moved(STEP * probe, x)[0] - moved(-STEP * probe, x)[0])
    jacobian = len(x[0]) / 2 * probe[9:12].sum()
    np.testing.assert_allclose(
        slopes @ probe - jacobian, np.log(change) / (2 * STEP), rtol=1e-4, atol=1e-6
    )

    # A pilot finds where the Pulay term is largest: one direction of the nuclei, one of the strain.
    pilot, accumulator = (
        Accumulator(system, EstimatorSettings(), 0.05, np.ones(1), False) for _ in range(2)
    )
    for sample in samples(chain, observer, response, 20):
        pilot.add(sample)
    masks = np.array([np.arange(count) < 9, np.arange(count) >= 9])
    directions = gradients(system, pilot)[1].mean(0) * masks[masks.any(1)]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    def reweighted(change, electrons):
        log_psi, new, there, electrons = moved(change, electrons)
        energy = observe(observer, new, response, there, electrons).energy
        return np.real([2 * log_psi, energy])

    ends = []
    for sample in samples(chain, observer, response, 120):
        accumulator.add(sample)
        x = chain.electrons
        ends.append([[reweighted(sign * STEP * d, x) for sign in (1, -1)] for d in directions])

    total, pulay = gradients(system, accumulator)
    for direction, (plus, minus) in zip(
        directions, np.transpose(ends, (1, 2, 3, 0, 4)), strict=True
    ):
        energy, (weight_slope, energy_slope) = (plus[1] + minus[1]) / 2, (plus - minus) / (2 * STEP)
        slope = energy_slope + (energy - energy.mean()) * (weight_slope - weight_slope.mean())
        difference = Estimate.of(total @ direction - slope.mean(0))
        assert_within(difference, 0, largest_error=np.mean(pulay @ direction) / 6)
