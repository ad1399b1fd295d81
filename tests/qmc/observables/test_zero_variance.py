"""The zero-variance terms have no mean. For one electron that is an integral, not a sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, quickly

from qmcmd import System
from qmcmd.core.kernels.types import Geometry, SlaterField, State
from qmcmd.estimators.hellmann_feynman import ibp2
from qmcmd.qmc.hamiltonian.coulomb import Coulomb
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.observables.zero_variance import zero_variance_terms
from qmcmd.qmc.user import UserWaveFunction

ION = System([1, 2], [[0, 0, 0], [0.6, 0, 0.8]], spins=(1, 0))


def poor(electrons, nuclei, cell):
    """Off centre, with a wrong cusp and a current."""
    x = electrons[0]
    radial = -0.5 * jnp.linalg.norm(x) - jnp.sum((x - np.array([0.3, -0.2, 0.4])) ** 2) / 2
    return radial + 1j * (0.7 * x[0] * x[1] + 0.4 * x[2] + 0.5 * x[0] ** 2)


def ball(edges, order=24):
    """Points and weights, with Gauss's rule between each two radii."""
    t, w = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    radii, radial = (np.array(edges[:-1])[:, None] + halves * (t + 1)).ravel(), (halves * w).ravel()
    r, z, phi = np.meshgrid(radii, t, (np.arange(order) + 0.5) * 2 * np.pi / order, indexing="ij")
    s = np.sqrt(1 - z**2)
    points = np.stack([r * s * np.cos(phi), r * s * np.sin(phi), r * z], axis=-1)
    return points.reshape(-1, 3), (r**2 * np.outer(radial, w)[..., None]).ravel()


def terms_at(x, log_psi, field, deviation=lambda energy: energy + 0.7):
    trial, geometry = UserWaveFunction(log_psi), Geometry(ION.positions, None, np.zeros((2, 3)))
    energy = Hamiltonian.of(ION.ions, None, 1e-6).local_energy(trial, State(), x[None], geometry)
    slater = SlaterField(field(x)[None], jax.jacfwd(field)(x).T[None])
    derivatives = jax.tree.map(lambda leaf: leaf[None], energy.derivatives._replace(field=slater))
    return zero_variance_terms(
        energy.potential, np.array([1, 2]), derivatives, deviation(energy.total[None])
    )


def test_each_field_integrates_to_zero_and_its_parts_do_not():
    def with_a_curl(x):
        return jnp.array([1 + x[1] + x[0] * x[2], jnp.sin(2 * x[2] + x[0]), x[0] ** 2 - x[1]])

    def at(x):
        return jnp.exp(2 * poor(x[None], None, None).real), terms_at(x, poor, with_a_curl)

    points, weights = ball([0, 0.3, 1, 7])  # the first nucleus's fields end at the second
    density, parts = quickly(jax.vmap(at))(points)
    regular, near_nodes, d_log_psi = (np.average(p[:, :3], 0, weights * density) for p in parts)
    assert np.all(np.abs(regular + near_nodes) < 2e-3 * np.abs(regular).max(0))
    assert np.all(np.abs(d_log_psi) < 1e-3 * np.abs(regular).max(0))


@pytest.mark.parametrize("winding", [0, 1])
def test_the_determinants_field_cancels_the_spike_at_a_node(winding):
    node = np.array([0.3, -0.35, 0.2])

    def determinant(x):
        return jnp.log((x - node) @ (np.array([1, 0.5, 0]) + 1j * winding * np.array([0, 1, 1])))

    def log_psi(electrons, nuclei, cell):
        return determinant(electrons[0]) + poor(electrons, nuclei, cell)

    def spike(field):
        x = jnp.asarray(node + 1e-3 * np.array([1, 2, -1]))
        return np.abs(
            quickly(lambda x: terms_at(x, log_psi, field, jnp.zeros_like))(x)[1][:, 1:]
        ).max()

    assert spike(jax.grad(lambda x: determinant(x).real)) < 0.1 * spike(jnp.zeros_like)


def test_no_term_of_the_force_diverges_at_a_nucleus():
    def sizes(r):
        x = jnp.asarray(ION.positions[1] + r * np.array([0.6, -0.64, 0.48]))
        drift = jax.grad(lambda x: poor(x[None], None, None).real)(x)
        terms = np.array(quickly(lambda x: terms_at(x, poor, jnp.sin, jnp.zeros_like))(x)[0][3:])
        force = 2 * ibp2(x - ION.positions[1], drift)
        terms[:, 0] -= force
        return np.abs(force).max(), np.abs(terms).max()

    (plain_far, far), (plain_near, near) = sizes(1e-2), sizes(1e-3)
    assert plain_near > 9 * plain_far
    assert near < 1.5 * far


def test_the_force_on_an_electron_is_the_derivative_of_the_ewald_sum():
    cell = TRICLINIC * [[0.5], [1], [2]]
    coulomb, geometry = Coulomb.plan((1, 3), cell, 1e-10), Geometry(FOUR_SITES[:2], cell, None)
    random = np.random.default_rng(0)
    x, step = 2 * random.standard_normal((4, 3)), 1e-5 * random.standard_normal((4, 3))
    potential = quickly(lambda x: coulomb.evaluate(x, geometry))
    change = (potential(x + step).energy - potential(x - step).energy) / 2
    np.testing.assert_allclose(-np.sum(potential(x).electron_forces * step), change, rtol=1e-6)
