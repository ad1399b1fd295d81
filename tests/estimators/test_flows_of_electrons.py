"""The flows' terms have no mean. For one electron that is an integral, with no statistics."""

import jax
import jax.numpy as jnp
import numpy as np
from systems import FOUR_SITES, TRICLINIC, quickly

from qmcmd import System
from qmcmd.estimators.flows import flows
from qmcmd.hamiltonian.coulomb import Coulomb
from qmcmd.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.kernels.types import Geometry, State
from qmcmd.wavefunction.user import UserWaveFunction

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


def test_each_field_integrates_to_zero_and_its_parts_do_not():
    trial, geometry = UserWaveFunction(poor), Geometry(ION.positions, None, np.zeros((2, 3)))
    hamiltonian = Hamiltonian.of(ION.ions, None, 1e-6)

    def at(x):
        energy = hamiltonian.local_energy(trial, State(), x[None], geometry)
        g, deviation = energy.derivatives.gradient[None], energy.total[None] + 0.7
        density = jnp.exp(2 * poor(x[None], None, None).real)
        return density, flows(energy.potential, np.array([1, 2]), g, deviation)

    points, weights = ball([0, 1, 7])  # the first nucleus's fields end at the second
    density, parts = quickly(jax.vmap(at))(points)
    regular, near_nodes, slopes = (np.average(p[:, :3], 0, weights * density) for p in parts)
    assert np.all(np.abs(regular + near_nodes) < 2e-3 * np.abs(regular).max(0))
    assert np.all(np.abs(slopes) < 1e-3 * np.abs(regular).max(0))


def test_the_force_on_an_electron_is_the_slope_of_the_ewald_sum():
    cell = TRICLINIC * [[0.5], [1], [2]]
    coulomb, geometry = Coulomb.plan((1, 3), cell, 1e-10), Geometry(FOUR_SITES[:2], cell, None)
    random = np.random.default_rng(0)
    x, step = 2 * random.standard_normal((4, 3)), 1e-5 * random.standard_normal((4, 3))
    potential = quickly(lambda x: coulomb.evaluate(x, geometry))
    change = (potential(x + step).energy - potential(x - step).energy) / 2
    np.testing.assert_allclose(-np.sum(potential(x).electron_forces * step), change, rtol=1e-6)
