"""Whole runs, optimisation included, against the errors that they state."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.units import Bohr
from engines import evaluate, spread_over_error
from systems import FOUR_SITES, THIN, TRICLINIC, assert_within, fcc

from qmcmd import System
from qmcmd.core import units
from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import volume
from qmcmd.io.config import resolve
from qmcmd.qmc.engine.engine import Engine

pytestmark = pytest.mark.validation
METAL = ase.io.read(Path(__file__).parents[2] / "benchmarks/cells/h54_disordered.xyz")
SCALENE = System([1] * 3, [[0, 0, 0], [1.9, 0, 0], [0.6, 1.35, 0.2]], spins=(1, 1))


def quick(**options):
    return Engine(resolve(options={"preset": "quick", **options}))


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (SCALENE, {}),
        (THIN, {}),
        (System([1] * 4, 0.85 * FOUR_SITES, 0.85 * TRICLINIC), {"twists": (2, 2, 2)}),
        (
            System(METAL.numbers, METAL.positions / Bohr, METAL.cell.array / Bohr),
            {
                "twists": (2, 2, 2),
                "optimization_steps": 0,
                "samples": 2048,
                "sampling": {"walkers": 64},
            },
        ),
    ],
    ids=["molecule", "thin cell", "disordered metal", "surrogate transitions"],
)
def test_thirty_seeds_spread_as_their_errors_say(system, options):
    results = [evaluate(system, quick(seed=seed, **options)) for seed in range(30)]
    names = ("energy", "forces") if system.cell is None else ("energy", "forces", "stress")
    ratios = {name: spread_over_error([getattr(each, name) for each in results]) for name in names}
    print(f"spread over stated error: {ratios}")
    assert max(ratios.values()) < 1.25


def test_the_noise_of_a_long_optimisation_is_not_overstated():
    """With few walkers and many samples, it is most of the error."""
    options = {"optimization_steps": 400, "samples": 131_072, "sampling": {"walkers": 64}}
    forces = [evaluate(SCALENE, quick(seed=seed, **options)).forces for seed in range(20)]
    print(f"spread over stated error: {(ratio := spread_over_error(forces)):.2f}")
    assert 0.8 < ratio < 1.25


@pytest.mark.parametrize(
    "options",
    [{}, {"optimization_steps": 0, "optimization": {"warm_steps": 0}, "samples": 32_768}],
    ids=["optimised", "frozen"],
)
def test_a_loop_on_which_levels_cross_does_no_net_work(options):
    """The longest axis, which holds the lowest waves, goes from x to y to z and back to x."""
    crystal, using, count = fcc(1.31), quick(**options), 24
    shaken, push = 0.03 * np.random.default_rng(0).standard_normal((2, 4, 3))
    energies, powers = [], []
    for angle in 2 * np.pi * np.arange(count + 1) / count:
        phases = angle - 2 * np.pi * np.arange(3) / 3
        stretch, rate = np.exp(0.02 * np.cos(phases)), -0.02 * np.sin(phases)
        positions = (crystal.positions + shaken + push * np.sin(angle)) * stretch
        result = evaluate(System(crystal.numbers, positions, crystal.cell * stretch), using)
        speeds = np.r_[-(push * np.cos(angle) * stretch).ravel(), volume(crystal.cell) * rate]
        means, errors = np.hstack([np.reshape(result.forces, (2, -1)), np.array(result.stress)])[
            :, :-3
        ]
        powers.append((speeds @ means, np.linalg.norm(speeds * errors)))
        energies.append(result.energy)

    means, errors = 2 * np.pi / count * np.transpose(powers[1:])
    work = Estimate(means.sum(), np.linalg.norm(errors))
    first, *_, last = energies
    change = Estimate(last.mean - first.mean, np.hypot(last.error, first.error))
    span = np.ptp([energy.mean for energy in energies])
    print(f"work {work.scaled(units.ENERGY)} eV, change {change.scaled(units.ENERGY)} eV")
    print(f"the energy spans {span * units.ENERGY:.2f} eV")
    assert_within(work, 0, 3, largest_error=span / 4)
    assert_within(change, 0, 3, largest_error=span / 4)
