"""The default forces with the shipped model as it is, on twisted cells that it never saw."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from systems import root_of_mean

from qmcmd.core import units
from qmcmd.core.estimate import Estimate
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.qmc.engine.engine import Engine
from qmcmd.qmc.observables import orbital_response

pytestmark = pytest.mark.validation
CELLS = Path(__file__).parents[2] / "benchmarks" / "cells"


def started(count, **options):
    settings = resolve(options={"optimization_steps": 0} | options)
    engine = Engine(settings)
    engine.optimize(to_system(ase.io.read(CELLS / f"h{count}_disordered.xyz"), settings))
    return engine


def test_the_bias_of_the_shrunk_forces(monkeypatch):
    """It is (1 - s) times the remainder, whose size shows beyond its noise."""
    seen, shrunk = [], orbital_response.shrunk
    monkeypatch.setattr(orbital_response, "shrunk", lambda *a: seen.append(a) or shrunk(*a))
    result = started(54, twists=(2, 2, 2)).measure()
    (values,), share, _ = seen[0]
    mean, error = Estimate.of(values * units.FORCE)
    size = root_of_mean(mean**2 - error**2)
    bias, variance = size.scaled(1 - share.mean), result.variance.scaled(1 / 54)
    noise = np.sqrt(np.mean(result.forces.error**2)) * units.FORCE
    print(f"remainder {size}, s = {share}, bias {bias}, noise {noise:.3f}; variance {variance}")
    assert bias.mean < 0.1
    assert variance.mean < 0.007


def test_short_runs_miss_the_exact_derivative_by_their_stated_error():
    twist, exact_slope = (0.25, 0.25, 0.25), {"shrinkage": False}
    exact = started(16, twist=twist, estimators=exact_slope).measure().forces
    runs = [started(16, twist=twist, samples=1536, seed=seed).measure() for seed in range(1, 13)]
    means, errors = np.swapaxes([run.forces for run in runs], 0, 1)
    squares = ((means - exact.mean) ** 2 - exact.error**2) / np.mean(errors**2)
    ratio = root_of_mean(squares.mean((1, 2)))
    print(f"miss over stated error: {ratio}")
    assert 0.8 < ratio.mean < 1.25


@pytest.mark.parametrize(("count", "samples"), [(16, 16_384), (54, 4096), (128, 1024)])
def test_the_variance_against_the_papers_best_estimator(count, samples):
    engine = started(count, twist=(0.25, 0.25, 0.25), sampling={"walkers": samples // 32})
    tables, gains = engine.analyze(samples)["tables"], {}
    for name in "forces", "pressure", "stress":
        theirs, ours = (row["variance"] for row in tables[name].values())
        relative = np.hypot(theirs.error / theirs.mean, ours.error / ours.mean)
        gains[name] = Estimate(1, relative).scaled(theirs.mean / ours.mean)
        print(f"{count} atoms: the variance of the {name} falls by {gains[name]}")
    assert gains["forces"].mean > 2
