import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qmcmd.core.kernels.forward_laplacian import Differentiated
from qmcmd.qmc.wavefunction.determinant_derivatives import log_sum_derivatives
from qmcmd.qmc.wavefunction.determinants import Block


@pytest.mark.parametrize("count", [1, 2])
def test_one_determinant_may_be_exactly_zero(count):
    """Psi = 1 + x_0 / 2 for one electron, and (x_1 - x_0) + (y_1 - y_0) / 2 for two."""
    columns = {1: [[0], [1]], 2: [[0, 1], [0, 2]]}[count]
    coefficients = np.eye(4, dtype="float32")[columns].swapaxes(1, 2)
    block = Block(slice(count), lambda y: jnp.hstack([y[:, :1] * 0 + 1, y]), coefficients)
    where = np.eye(3, count, 1, dtype="float32")
    identity = np.eye(3 * count, dtype="float32").reshape(3, count, -1)

    def derivatives(*positions):
        return log_sum_derivatives([block], np.float32([1, 0.5]), Differentiated(*positions))

    gradient, laplacian, *_ = jax.jit(derivatives)(where, identity, 0 * where)
    expected = {1: [0.5, 0, 0], 2: [-1, 1, -0.5, 0.5, 0, 0]}[count]
    np.testing.assert_allclose(gradient, expected, atol=1e-5)
    assert laplacian == pytest.approx(-np.sum(np.square(expected)), abs=0.2)


def test_the_kinetic_energy_has_no_spike_in_its_derivative_at_the_node_of_one_determinant():
    """Psi = (x_1 - x_0) + (y_1 - y_0) / 2 has no Laplacian, so the slope is zero everywhere."""
    coefficients = np.eye(4, dtype="float32")[[[0, 1], [0, 2]]].swapaxes(1, 2)
    block = Block(slice(2), lambda y: jnp.hstack([y[:, :1] * 0 + 1, y]), coefficients)
    backflow = np.random.default_rng(1).random((3, 2, 6), "float32")  # any linear one

    def curvature(where):
        positions = Differentiated(where, backflow, 0 * where)
        gradient, laplacian, *_ = log_sum_derivatives([block], np.float32([1, 0.5]), positions)
        return laplacian + jnp.sum(gradient**2)

    places = np.random.default_rng(0).random((50, 3, 2), "float32") + np.float32([0, 2])
    places[:, 0, 1] = places[:, 0, 0] + 1e-5
    assert np.abs(jax.jit(jax.vmap(jax.grad(curvature)))(places)).max() < 1e-3


def test_the_field_has_no_spike_where_one_determinant_rounds_to_zero():
    """Psi = x + (1 + y) / 2, so the field's slope is -A A, also on the plane x = 0."""
    coefficients = np.float32([[0, 0.7, 0, 0], [1, 0, 1, 0]])[..., None]
    block = Block(slice(1), lambda y: jnp.hstack([y[:, :1] * 0 + 1, y]), coefficients)
    identity = np.eye(3, dtype="float32")[:, None]

    def field(where):
        positions = Differentiated(where, identity, 0 * where)
        return log_sum_derivatives([block], np.float32([1 / 0.7, 0.5]), positions).field

    places = np.random.default_rng(0).random((50, 3, 1), "float32")
    places[:, 0] = np.geomspace(1e-12, 1e-5, 50)[:, None] * (np.arange(50) > 10)[:, None]
    values, slopes = jax.jit(jax.vmap(field))(places)
    # A zero pivot is set to eight roundings, so one rounding is an eighth there.
    np.testing.assert_allclose(slopes, -values[..., None] * values[..., None, :], atol=1 / 8)
