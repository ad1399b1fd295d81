"""FCC hydrogen at Gamma: each spin's second electron has six degenerate bands to choose from."""

import numpy as np
import pytest
from engines import assert_agree, engine, evaluate
from systems import assert_within, fcc

from qmcmd import System, units
from qmcmd.statistics.estimate import Estimate

pytestmark = pytest.mark.xdist_group("open shells")
FROZEN = {"optimization_steps": 0, "optimization": {"warm_steps": 0}, "samples": 8192}
CUBIC = fcc(1.31)
# One filling alone has a stress of about 2000 GPa along its waves.
SHARP = 120 / units.PRESSURE


def strained(system, strains):
    return System(system.numbers, system.positions * strains, system.cell * strains)


def test_a_cubic_crystal_has_a_cubic_stress():
    result = evaluate(CUBIC, **FROZEN)
    assert_within(result.stress, [-result.pressure.mean] * 3 + [0] * 3, largest_error=SHARP)
    assert_within(result.forces, 0)


def test_history_origin_and_order_change_nothing():
    positions = CUBIC.positions + 0.03 * np.random.default_rng(0).standard_normal((4, 3))
    system = System(CUBIC.numbers, positions, CUBIC.cell)
    results = []
    for stretch in 1 + 0.02 * np.eye(3)[:2]:
        using = engine(**FROZEN)
        evaluate(strained(system, stretch), using)
        results.append(evaluate(system, using))
    moved = System(CUBIC.numbers, positions[::-1] + np.array([0.4, 1.3, -0.7]), CUBIC.cell)
    fresh = evaluate(moved, seed=1, **FROZEN)
    for result in results:
        assert_agree(result.energy, fresh.energy, 0.03)
        assert_agree(result.stress, fresh.stress, 1.5 * SHARP)
        assert_agree(result.forces, Estimate(*(part[::-1] for part in fresh.forces)))
