"""Samples of a guided chain, which count by their weights."""

import jax.numpy as jnp
import numpy as np
from systems import assert_within

from qmcmd import System, measure
from qmcmd.core.estimate import Estimate
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.observables.accumulator import Accumulator, Weighted

ATOM = System([1], [[0, 0, 0]], spins=(1, 0))


class MeanOfWeights(Accumulator):
    def per_walker(self, weights):
        return Weighted(weights, weights**2)

    def finalise(self, means, ranks):
        return {"mean": means}


def test_a_few_walkers_leave_no_bias_in_a_weighted_mean():
    """For w uniform in 0 to 1, <w^2> / <w> = 2 / 3."""
    batches, found = np.random.default_rng(0).random((10_000, 8)), []
    for weights in batches:
        estimator = MeanOfWeights(ATOM, np.ones(1))
        estimator.add(weights)
        found.append(estimator.values(Ranks())["mean"].mean())
    assert_within(Estimate.of(np.array(found)), 2 / 3, largest_error=0.0015)
    assert np.mean((batches**2).sum(1) / batches.sum(1)) < 2 / 3 - 0.01


def test_guided_samples_give_the_exact_energy_and_force_beside_a_node():
    """Psi = (z - 1/2) exp(-|r - R|), whose node stays behind when the nucleus R moves.

    With a = 1/2 - R_z, the energy is -1/2 + 1 / (2 + 2 a^2).
    """

    def log_psi(electrons, nuclei, cell):
        return jnp.log(jnp.abs(electrons[0, 2] - 0.5)) - jnp.linalg.norm(electrons[0] - nuclei[0])

    guided = measure(log_psi, ATOM, samples=100_000, control_variates=False)
    assert_within(guided.energy, -0.5 + 0.5 / 1.25, largest_error=0.005)
    assert_within(guided.forces, [[0, 0, -0.5 / 1.25**2]], largest_error=0.01)
