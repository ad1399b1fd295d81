"""A projector V = |g><g| on a Gaussian at the nucleus, which draws its own quadrature points."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from systems import assert_within

from qmcmd import System
from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import VOIGT
from qmcmd.estimators import sampler
from qmcmd.estimators.local import Observer
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.kernels.types import Geometry, State
from qmcmd.optimization.gradient import local_energies
from qmcmd.parallel.ranks import Ranks
from qmcmd.sampling import walkers
from qmcmd.sampling.chain import Chain
from qmcmd.sampling.settings import SamplingSettings
from qmcmd.wavefunction.user import UserWaveFunction

SIDE, OFFSET = 12.0, np.array([0.3, -0.4, 0.5])
SYSTEM = System([1], [[SIDE / 2] * 3], SIDE * np.eye(3))


def projector(ratio, electrons, geometry, key):
    """g = exp(-x^2), whose integral is pi^(3/2)."""
    point = geometry.nuclei + jax.random.normal(key, (1, 3)) / np.sqrt(2)
    return np.pi**1.5 * jnp.exp(-jnp.sum((electrons - geometry.nuclei) ** 2)) * ratio(point)


def centre(nuclei, cell):
    """It follows the nucleus only in part, so that the force has both of its terms."""
    return (nuclei[0] + cell.sum(0) / 2) / 2 + OFFSET


def exact_energy(shift, strain):
    """<g|Psi>^2 / <Psi|Psi>."""
    cell = SYSTEM.cell @ (jnp.eye(3) + strain)
    nuclei = (SYSTEM.positions + shift) @ (jnp.eye(3) + strain)
    return (np.pi / 2) ** 1.5 * jnp.exp(-jnp.sum((centre(nuclei, cell) - nuclei) ** 2))


def test_energy_forces_and_stress_of_a_nonlocal_term():
    trial = UserWaveFunction(
        lambda x, nuclei, cell: -jnp.sum((x - centre(nuclei, cell)) ** 2),
        tuple(map(tuple, np.eye(3))),
    )
    plain = Hamiltonian.of(SYSTEM.ions, SYSTEM.cell, 1e-4)
    both = plain, dataclasses.replace(plain, nonlocal_terms=(projector,))
    geometry, random = Geometry(SYSTEM.positions, SYSTEM.cell, np.zeros((2, 3))), Ranks().random(0)
    results = []
    for hamiltonian in both:
        start = walkers.place(SYSTEM, 1024, random)
        chain = Chain(trial, State(), geometry, start, 0.3, SamplingSettings(), random)
        assert chain.equilibrate(Ranks())
        settings = EstimatorSettings(control_variates=False, cutoff="none")
        estimators = sampler.estimators_for(SYSTEM, np.ones(1), settings, 1.0, False)
        observer = Observer(trial, hamiltonian, 1, ("ibp2",), False)
        for sample in sampler.samples(chain, observer, (), 200):
            estimators[0].add(sample)
        results.append(sampler.measurement(estimators, Ranks()))

    def added(name):
        (before, first), (after, second) = (getattr(result, name) for result in results)
        return Estimate(after - before, np.hypot(first, second))

    energy, (slope, virial) = jax.value_and_grad(exact_energy, (0, 1))(
        np.zeros(3), np.zeros((3, 3))
    )
    assert_within(added("energy"), energy, largest_error=0.01)
    assert_within(added("forces"), -slope, largest_error=0.04)
    assert_within(added("hellmann_feynman_forces"), -2 * slope, largest_error=0.04)
    # The centre keeps its offset under a strain, so the two parts of the stress must cancel.
    assert_within(added("stress").scaled(SIDE**3), virial.ravel()[:6], largest_error=0.05)
    explicit = [-energy * OFFSET[a] * OFFSET[b] for a, b in VOIGT]
    assert_within(added("virial_stress").scaled(SIDE**3), explicit, largest_error=0.03)

    for_optimising = local_energies(trial, both[1], State(), geometry, sample.proposed.electrons)
    np.testing.assert_allclose(for_optimising, sample.proposed.energy, rtol=1e-9)
