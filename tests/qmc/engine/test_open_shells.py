"""FCC hydrogen at Gamma: each spin's second electron has six degenerate bands to choose from."""

import numpy as np
import pytest
from engines import assert_agree, engine, evaluate
from systems import assert_within, fcc

from qmcmd import System
from qmcmd.core import units
from qmcmd.core.estimate import Estimate

pytestmark = pytest.mark.xdist_group("open shells")
FROZEN = {
    "wavefunction": "hydrogen",
    "optimization_steps": 0,
    "optimization": {"warm_steps": 0},
    "sampling": {"walkers": 256},
    "samples": 16_384,
}
CUBIC = fcc(1.31)
ONE_FILLING = 2000 / units.PRESSURE  # about its stress along its waves
# The slope of the occupations' weights makes the Pulay part the noisier.
SHARP = {"stress": ONE_FILLING / 7, "virial_stress": ONE_FILLING / 60}


def strained(system, strains):
    return System(system.numbers, system.positions * strains, system.cell * strains)


def test_a_cubic_crystal_has_a_cubic_stress():
    result = evaluate(CUBIC, **FROZEN)
    for name, largest_error in SHARP.items():
        stress = getattr(result, name)
        assert_within(stress, [stress.mean[:3].mean()] * 3 + [0] * 3, 4, largest_error)
    assert_within(result.forces, 0)


@pytest.mark.slow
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
        assert_agree(result.energy, fresh.energy, 0.005)
        for name, largest_error in SHARP.items():
            assert_agree(getattr(result, name), getattr(fresh, name), largest_error)
        assert_agree(result.forces, Estimate(*(part[::-1] for part in fresh.forces)))
