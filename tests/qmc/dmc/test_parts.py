"""The weights and the occupations, against exact results."""

import itertools

import numpy as np
import pytest
import scipy.signal

from qmcmd.core.estimate import Estimate
from qmcmd.qmc.dmc.weights import corrections
from qmcmd.qmc.wavefunction.occupied import empty_bands

STEP, RATE, VARIANCE, TIMES = 0.02, 2.0, 0.1, np.array([0.3, 2.0])


@pytest.mark.parametrize("white_noise", [0, 1.0])
def test_short_walks_of_an_ornstein_uhlenbeck_energy_give_its_correction(white_noise):
    """It is the integral of the autocovariance. Noise, as a quadrature's, must add nothing."""
    random, memory, found = np.random.default_rng(0), np.exp(-RATE * STEP), []
    for _ in range(3000):
        kicks = random.normal(0, np.sqrt(VARIANCE * (1 - memory**2)), (700, 2))
        energies = scipy.signal.lfilter([1], [1, -memory], kicks, axis=0)[200:]
        energies += white_noise * random.standard_normal(energies.shape)
        found.append(corrections(energies - 7, STEP, TIMES, 100))
    mean, error = Estimate.of(np.array(found))
    exact = -VARIANCE * (1 - np.exp(-RATE * TIMES)) / RATE
    assert np.all(error < 0.03 * abs(exact))
    assert np.all(abs(mean - exact) < 3 * error)


def test_occupations_are_drawn_by_their_squared_determinants():
    random, draws = np.random.default_rng(0), 20_000
    excitations = random.standard_normal((3, 2)) + 1j * random.standard_normal((3, 2))
    orbitals, empties = (
        np.hstack([np.eye(3), excitations]),
        list(itertools.combinations(range(5), 2)),
    )
    exact = np.array([abs(np.linalg.det(np.delete(orbitals, e, 1))) ** 2 for e in empties])
    drawn = [tuple(sorted(empty_bands(excitations, random))) for _ in range(draws)]
    expected = draws * exact / exact.sum()
    assert np.all(abs([drawn.count(e) for e in empties] - expected) < 4 * np.sqrt(expected))
