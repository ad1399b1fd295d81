"""The mixture of occupations, against matrix exponentials and sums over every occupation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from systems import assert_within

from qmcmd.core.estimate import Estimate
from qmcmd.qmc.wavefunction.determinants import Block, log_mixture
from qmcmd.qmc.wavefunction.orbitals import occupations

OPEN_SHELL = np.array([-9.0, -5, 0, 0, 0, 0.3, *np.linspace(26, 40, 14)])
COUNT = 3


def complex_normal(random, *shape):
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)


def hermitian(random, size):
    matrix = complex_normal(random, size, size)
    return matrix + matrix.conj().T


def test_density_and_response_in_a_degenerate_shell_are_those_of_the_matrix_exponential():
    """As the ratio of the densities at two points, since the norm is arbitrary."""
    random = np.random.default_rng(0)
    rotation = np.linalg.eigh(hermitian(random, 20))[1]
    matrix, change = (rotation * OPEN_SHELL) @ rotation.conj().T, hermitian(random, 20)
    points, spectrum = complex_normal(random, 2, COUNT, 20), np.linalg.eigh(matrix)

    def log_ratio(density_matrix):
        first, second = (jnp.linalg.slogdet(x @ density_matrix @ x.conj().T)[1] for x in points)
        return first - second

    def ours(step):
        hamiltonian, spare = matrix + step * change, occupations.spare_bands(spectrum[0], COUNT)
        solved = occupations.Spectrum(*map(jnp.asarray, spectrum))
        bands = occupations.weighted_bands(lambda c: hamiltonian @ c, solved, COUNT, spare)
        return log_ratio(bands @ bands.conj().T)

    def exact(step):
        return float(log_ratio(scipy.linalg.expm(-matrix - step * change)))

    value, slope = jax.jvp(ours, (0.0,), (1.0,))
    assert float(value) == pytest.approx(exact(0), abs=1e-8)
    assert float(slope) == pytest.approx((exact(1e-4) - exact(-1e-4)) / 2e-4, rel=1e-5)


def test_a_wide_gap_leaves_one_occupation():
    assert occupations.spare_bands(OPEN_SHELL, 6) == 0
    assert occupations.spare_bands(OPEN_SHELL, 3) >= 3


def test_drawn_determinants_stand_for_the_sum_over_occupations():
    """For the density, and for |d Psi|^2 along a change of the orbitals."""
    random = np.random.default_rng(0)
    orbitals, change = complex_normal(random, 2, COUNT, 6)

    def with_slope(matrices, changes):
        slopes = np.trace(np.linalg.solve(matrices, changes), axis1=-2, axis2=-1)
        return np.abs(np.linalg.det(matrices)) ** 2, slopes

    chosen = np.array(list(itertools.combinations(range(6), COUNT)))
    weights, slopes = with_slope(*(each[:, chosen].swapaxes(0, 1) for each in (orbitals, change)))
    block = Block(slice(COUNT), lambda _: jnp.eye(COUNT), orbitals[None])
    log, (excitations,) = log_mixture([block], np.zeros((COUNT, 3)))
    assert 2 * float(log) == pytest.approx(np.log(weights.sum()))

    (drawn,) = occupations.draw((np.broadcast_to(excitations, (20_000, COUNT, 3)),), random)
    _, found = with_slope(*(a[:, :COUNT] + a[:, COUNT:] @ drawn for a in (orbitals, change)))
    np.testing.assert_allclose(found.mean(1), np.average(slopes, weights=weights))
    square = np.average(np.abs(slopes) ** 2, weights=weights)
    assert_within(Estimate.of(np.mean(np.abs(found) ** 2, axis=1)), square, 4, square / 100)
