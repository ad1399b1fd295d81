import jax
import numpy as np
import pytest
import scipy.linalg

from qmcmd.wavefunction import filling
from qmcmd.wavefunction.filling import choose_filling, is_stale

OPEN_SHELL = np.array([-9.0, -5, 0, 0, 0, 0.3, *np.linspace(6, 40, 54)])


def occupy(matrix, reference, softest):
    return filling.occupy(lambda columns: matrix @ columns, reference, softest)


def hermitian(random, size):
    matrix = random.standard_normal((size, size)) + 1j * random.standard_normal((size, size))
    return matrix + matrix.conj().T


def test_the_response_in_a_degenerate_shell_equals_a_finite_difference():
    random = np.random.default_rng(0)
    rotation = np.linalg.eigh(hermitian(random, 60))[1]
    matrix, change = (rotation * OPEN_SHELL) @ rotation.conj().T, hermitian(random, 60)
    reference = rotation[:, :3] + 0.05 * random.standard_normal((60, 3))
    orbitals = jax.jit(lambda step: occupy(matrix + step * change, reference, 0.0)[0])
    expected = (orbitals(1e-5) - orbitals(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jvp(orbitals, (0.0,), (1.0,))[1], expected, atol=1e-7)


def test_only_the_soft_part_of_the_response_is_left_out():
    """First-order perturbation theory mixes in an empty state as -coupling / gap."""
    matrix, change = np.diag([0.0, 8, 800]), np.ones((3, 3))

    def response(softest):
        return jax.jacfwd(lambda x: occupy(matrix + x * change, np.eye(3, 1), softest)[0])(0.0)

    np.testing.assert_allclose(response(0.0)[1:, 0], [-1 / 8, -1 / 800], atol=1e-7)
    np.testing.assert_allclose(response(80.0)[1:, 0], [-0.01 / 8, -1 / 800], rtol=0.01)


def test_across_a_gap_the_reference_does_not_matter():
    reference = np.random.default_rng(0).standard_normal((60, 6))
    orbitals, _ = occupy(np.diag(OPEN_SHELL * 3), reference, 0.0)
    assert scipy.linalg.subspace_angles(orbitals, np.eye(60)[:, :6]).max() < 1e-10


@pytest.mark.parametrize(("level", "stale"), [(0.5, False), (5.0, True)])
def test_a_followed_state_is_given_up_only_far_above_the_fermi_level(level, stale):
    orbitals, highest = occupy(np.diag([-9.0, level, 0, 20]), np.eye(4)[:, :2], 0.0)
    assert is_stale(np.asarray(orbitals), float(highest)) == stale


def test_an_open_shell_is_filled_with_single_waves():
    matrix = np.diag([-9.0, 0.1, 0, 20])
    matrix[1, 2] = matrix[2, 1] = 0.3
    assert abs(choose_filling(matrix, 2, np.eye(4))[2, 1]) == pytest.approx(1)
