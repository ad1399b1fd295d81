import jax.numpy as jnp
import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, assert_within, equilibrated

from qmcmd import System
from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels.types import Geometry, State
from qmcmd.core.lattice import minimum_image
from qmcmd.qmc.sampling import walkers
from qmcmd.qmc.user import UserWaveFunction
from qmcmd.settings import SamplingSettings


@pytest.mark.parametrize("guided", [False, True])
def test_a_chain_from_far_away_reaches_a_distribution_with_a_node_and_a_cusp(guided):
    """Hydrogen's 2p orbital at Z = 8 has <r> = 5 / 8 and <cos^2> = 3 / 5."""
    trial = UserWaveFunction(lambda x, *_: jnp.log(jnp.abs(x[0, 2])) - 4 * jnp.linalg.norm(x))
    random, settings = np.random.default_rng(0), SamplingSettings()
    start = 6 + random.standard_normal((2048, 1, 3))
    geometry = Geometry(np.zeros((1, 3)), None, None)
    sampler, chain = equilibrated(trial, State(), geometry, start, random, 0.01, guided)
    acceptance, weights, values = [], [], []
    for _ in range(40):
        chain, move = sampler.step(chain, random)
        acceptance.append(move.probability.mean())
        radii = np.linalg.norm(chain.electrons[:, 0], axis=1)
        weights.append(chain.stay().weight)
        values.append([radii, (chain.electrons[:, 0, 2] / radii) ** 2])
    assert np.mean(acceptance) == pytest.approx(settings.acceptance, abs=0.1)
    misses, weights = np.swapaxes(values, 1, 2) - [5 / 8, 3 / 5], np.array(weights)[..., None]
    assert_within(Estimate.of(np.mean(weights * misses, axis=0)), 0, largest_error=0.003)
    plain = Estimate.of(misses[..., 1].mean(0))
    assert (plain.mean < -20 * plain.error) == guided  # more walkers are at the node


def test_electrons_follow_their_nucleus_and_the_cell():
    old = System([1] * 4, FOUR_SITES, TRICLINIC)
    moves = 0.2 * np.random.default_rng(0).standard_normal((4, 3))
    new = System([1] * 4, 1.1 * FOUR_SITES + moves, 1.1 * TRICLINIC)
    followed = walkers.follow(FOUR_SITES[None] + 0.01, old, new)
    np.testing.assert_allclose(
        minimum_image(followed[0] - new.positions, new.cell), 0.011, atol=1e-5
    )


def test_a_step_leaves_its_chain_as_it_was():
    trial = UserWaveFunction(lambda x, *_: -jnp.sum(x**2))
    random, geometry = np.random.default_rng(0), Geometry(np.zeros((1, 3)), None, None)
    sampler, chain = equilibrated(trial, State(), geometry, random.random((64, 1, 3)), random)
    first, again = (sampler.step(chain, np.random.default_rng(1))[0] for _ in range(2))
    np.testing.assert_array_equal(first.electrons, again.electrons)
    assert not np.allclose(first.electrons, chain.electrons)
