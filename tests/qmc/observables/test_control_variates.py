import numpy as np
from systems import assert_within

from qmcmd.core.estimate import Estimate
from qmcmd.core.ions import Ion
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.observables.control_variates import Regression
from qmcmd.qmc.observables.stein_fields import Controls


def corrected(random, walkers):
    """A target of mean 1 that is skewed in its control, which biases an ordinary regression."""
    terms = random.exponential(size=(walkers, 3, 2)) - 1
    target = (terms[..., 0] ** 2)[None]
    regression, controls = Regression((Ion(1, 1, 1),), periodic=False), Controls(terms, None, None)
    regression.add(controls, target - 1)
    return target, regression.correction(controls, Ranks())


def test_cross_fitting_lowers_the_variance_and_keeps_the_mean():
    random = np.random.default_rng(0)
    targets, corrections = np.swapaxes([corrected(random, 100) for _ in range(4000)], 0, 1)
    assert (targets - corrections).var() < 0.65 * targets.var()
    # A fit on the same samples is off by about 0.03 here.
    assert_within(Estimate.of(corrections.mean((1, 2, 3))), 0, largest_error=0.003)


def test_too_few_samples_turn_them_off():
    assert not corrected(np.random.default_rng(0), 16)[1].any()


def test_a_small_system_uses_the_terms_of_other_atoms_and_axes():
    """No shared coefficient explains the second part. What is left is noise of variance 0.01."""
    random, ions = np.random.default_rng(0), (Ion(1, 1, 1), Ion(2, 2, 2), Ion(1, 1, 1))
    terms = random.standard_normal((8000, 9, 2))
    noise = 0.1 * random.standard_normal((2, 8000, 9))
    targets = np.stack([3 * terms[..., 0], -terms[..., 0]]) + np.roll(terms[..., 1], 4, 1) + noise
    regression, controls = Regression(ions, periodic=False), Controls(terms, None, None)
    regression.add(controls, targets)
    left = targets - regression.correction(controls, Ranks())
    np.testing.assert_allclose(left.var(1), 0.01, rtol=0.1)
