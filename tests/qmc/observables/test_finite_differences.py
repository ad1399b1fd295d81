"""Forces and stress of the neural wave function against correlated finite differences."""

from itertools import islice

import jax
import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, assert_within, equilibrated, perturbed_model, quickly

from qmcmd import System
from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import volume
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative
from qmcmd.qmc.observables.local import Observer, observe
from qmcmd.qmc.optimization.gradient import local_energies
from qmcmd.qmc.sampling import walkers
from qmcmd.qmc.vmc.chains import samples
from qmcmd.qmc.wavefunction.bands import Bands
from qmcmd.qmc.wavefunction.orbitals import occupations
from qmcmd.qmc.wavefunction.response import coordinate_count, deform
from qmcmd.settings import EstimatorSettings

STEP, WALKERS = 1e-5, 256
TWIST = 0.25, -0.1, 0.4
# These sites hardly split the six lowest waves, which then lie within a few T of each other.
DIAGONAL = np.outer([0, 1.4, 2.8], np.ones(3))


def mover(model, parameters, geometry, hamiltonian):
    """From a change to the log density and the local energy there, with the bands solved anew.

    The occupation U^+ makes Psi(x') proportional to rho(x', x), so nothing is drawn.
    """
    amplitudes = quickly(jax.vmap(model.log_amplitude, (None, 0, None)))

    def moved(change):
        there = deform(change, np.zeros((0, 3)), geometry)[1]
        state = Bands(model, parameters, there).state

        def at(electrons):
            electrons = deform(change, electrons, geometry)[0]
            log, excitations = amplitudes(state, electrons, there)
            filled = state._replace(occupation=tuple(u.conj().swapaxes(1, 2) for u in excitations))
            return np.real([2 * log, local_energies(model, hamiltonian, filled, there, electrons)])

        return at

    return moved


def gradients(system, estimator):
    """Each walker's dE/dp, and its Pulay part."""
    values = estimator.values(Ranks())

    def gradient(forces, stress):
        strain = [] if system.cell is None else [values[stress] * volume(system.cell)]
        return np.hstack([-values[forces].reshape(WALKERS, -1), *strain])

    total = gradient("forces", "stress")
    return total, total - gradient("hellmann_feynman_forces", "virial_stress")


@pytest.mark.parametrize(
    ("system", "sweeps"),
    [
        (System([1] * 3, FOUR_SITES[:3], 0.9 * TRICLINIC, twist=TWIST), 300),
        (System([1] * 3, DIAGONAL + 0.05 * FOUR_SITES[1:], np.diag([4.2, 4.21, 4.26])), 800),
        (System([1] * 3, 0.8 * FOUR_SITES[:3], spins=(1, 1)), 120),
    ],
    ids=["twisted cell", "open shell", "molecule"],
)
@pytest.mark.slow
def test_estimators_equal_the_derivative_of_the_reweighted_energy(system, sweeps):
    """None has a nodal surface, at which the finite difference would have no variance."""
    model, parameters, geometry, bands = perturbed_model(system, noise=0.08)
    hamiltonian = Hamiltonian.of(system.ions, system.cell, 1e-6)
    moved, count = mover(model, parameters, geometry, hamiltonian), coordinate_count(geometry)
    observer = Observer(model, hamiltonian, system.spins[0], ("ibp2",), with_controls=True)
    state, response = bands.state, bands.geometry_response
    random = np.random.default_rng(0)
    start = walkers.place(system, WALKERS, random)
    sampler, chain = equilibrated(model, state, geometry, start, random)

    # The slopes of the log density need no statistics. Its norm is arbitrary.
    x, probe = chain.electrons, random.standard_normal(count)
    filled = state._replace(occupation=occupations.draw(chain.point.excitations, random))
    d_log_psi = 2 * observe(observer, filled, response, geometry, x).d_log_psi.real @ probe
    expected = (moved(STEP * probe)(x)[0] - moved(-STEP * probe)(x)[0]) / (2 * STEP)
    np.testing.assert_allclose(d_log_psi - d_log_psi.mean(), expected - expected.mean(), atol=1e-4)

    # A pilot finds where the Pulay term is largest: one direction of the nuclei, one of the strain.
    pilot, estimator = (
        EnergyDerivative(system, np.ones(1), EstimatorSettings(), 0.05, False) for _ in range(2)
    )
    drawn = samples(sampler, chain, random, observer, response)
    for _ in range(60):
        chain, sample = next(drawn)
        pilot.add(sample)
    masks = np.array([np.arange(count) < 9, np.arange(count) >= 9])
    directions = gradients(system, pilot)[1].mean(0) * masks[masks.any(1)]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    sides = [[moved(sign * STEP * d) for sign in (1, -1)] for d in directions]

    def differences(electrons):
        """E_L, its slope, that of the log density, and the product; each (directions, W)."""
        plus, minus = np.transpose([[at(electrons) for at in pair] for pair in sides], (1, 2, 0, 3))
        energy, (weight_slope, energy_slope) = (plus[1] + minus[1]) / 2, (plus - minus) / (2 * STEP)
        return np.array([energy, energy_slope, weight_slope, energy * weight_slope])

    # Both ends of each move count, as in the estimators, so that most of the noise is common.
    current, history = differences(chain.electrons), []
    for _, sample in islice(drawn, sweeps):
        estimator.add(sample)
        proposed = differences(sample.move.proposed)
        history.append(current + sample.move.probability * (proposed - current))
        current = np.where(sample.move.accepted, proposed, current)

    total, pulay = gradients(system, estimator)
    for direction, (energy, energy_slope, weight_slope, product) in zip(
        directions, np.mean(history, axis=0).swapaxes(0, 1), strict=True
    ):
        slope = energy_slope + product - energy.mean() * weight_slope
        slope -= (energy - energy.mean()) * weight_slope.mean()
        difference = Estimate.of(total @ direction - slope)
        assert_within(difference, 0, largest_error=np.mean(pulay @ direction) / 6)
