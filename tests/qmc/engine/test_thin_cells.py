"""Cells in which a particle is near its own images, or far from every nucleus."""

import numpy as np
import pytest
from engines import engine, evaluate, spread_over_error
from systems import THIN, assert_within

from qmcmd import System

pytestmark = pytest.mark.xdist_group("thin cells")


@pytest.mark.slow
def test_the_stress_spreads_as_its_errors_say_and_the_control_variates_keep_its_mean():
    using = engine(optimization_steps=0, samples=2048)
    using.optimize(THIN)
    stresses = np.array([using.measure().stress for _ in range(30)])
    assert 0.75 < spread_over_error(stresses[..., :3]) < 1.25

    plain = evaluate(
        THIN, optimization_steps=0, samples=30_000, estimators={"control_variates": False}
    ).stress
    assert_within(plain._replace(error=1.2 * plain.error), stresses[:, 0].mean(0))


@pytest.mark.parametrize("seed", range(4))
def test_a_short_training_leaves_no_lobe_in_the_vacuum(seed):
    """A long optimisation gives -1.636(1) Ha, and a lobe up to 0.1 more."""
    needle = System([1, 1], [[0, 0, 0], [0.2, 0.1, 1.4]], np.diag([3.0, 3, 60]))
    mean, error = evaluate(needle, optimization_steps=30, samples=8192, seed=seed).energy
    assert error < 0.01
    assert mean == pytest.approx(-1.636, abs=0.015)
