"""The split of the bands' Pulay force, and the shrinking of its remainder."""

import copy
import itertools

import numpy as np
import pytest
from engines import engine, evaluate
from systems import FOUR_SITES, TRICLINIC, fcc, perturbed_model

from qmcmd import System
from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import volume
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.observables import control_variates, orbital_response
from qmcmd.qmc.vmc import method
from qmcmd.qmc.wavefunction.bands import Bands
from qmcmd.qmc.wavefunction.orbitals.bloch import temperature
from qmcmd.qmc.wavefunction.response import deform


@pytest.mark.slow
def test_the_parts_add_up_to_the_exact_derivative_on_the_same_samples(monkeypatch):
    system = System([1] * 4, FOUR_SITES, TRICLINIC)
    options = {"twists": (2, 2, 1), "optimization_steps": 0, "samples": 8192}
    # The control variates are fitted to other targets in the two, which would hide a small fault.
    monkeypatch.setattr(control_variates, "SAFETY", np.inf)
    exact = evaluate(system, **options)
    monkeypatch.setattr(method, "FEWEST_SHRUNK_ATOMS", 4)
    monkeypatch.setattr(orbital_response, "shrunk", lambda values, *_: values)
    split = evaluate(system, **options)
    # The split part has no net force.
    first, second = (r.pulay_forces.mean - r.pulay_forces.mean.mean(0) for r in (exact, split))
    error = exact.pulay_forces.error.mean()
    assert np.abs(first - second).max() < 0.2 * error < 0.05 * np.abs(first).max()
    assert split.forces.error.mean() == pytest.approx(exact.forces.error.mean(), rel=0.15)
    assert split.pressure.mean == pytest.approx(exact.pressure.mean, abs=1e-6)
    pulay_shear = np.abs(exact.stress.mean - exact.virial_stress.mean)[3:].max()
    difference = np.abs(split.stress.mean - exact.stress.mean).max()
    assert difference < 0.2 * exact.stress.error[3:].mean() < 0.05 * pulay_shear


@pytest.mark.slow
def test_the_comparison_of_estimators_splits_the_default_as_a_run_does(monkeypatch):
    monkeypatch.setattr(control_variates, "SAFETY", np.inf)
    using = engine(optimization_steps=0)
    using.optimize(System([1] * 4, FOUR_SITES, TRICLINIC, twist=(0.25, 0.25, 0)))

    def default(share=None):
        if share is not None:
            monkeypatch.setattr(method, "FEWEST_SHRUNK_ATOMS", 4)
            monkeypatch.setattr(orbital_response, "shrinkage_factor", lambda *_: Estimate(share, 0))
        return copy.copy(using).analyze(2048)["tables"]["forces"]["qmcmd default"]

    exact, whole, dropped = default(), default(1), default(0)
    np.testing.assert_allclose(whole["values"], exact["values"], atol=1e-4)
    assert whole["estimate"].mean == pytest.approx(exact["estimate"].mean, abs=1e-3)
    assert np.std(dropped["values"] - exact["values"]) > 0.1
    assert dropped["variance"].mean < exact["variance"].mean


def test_the_occupations_part_is_the_derivative_of_a_sum_over_all_occupations():
    cubic, random = fcc(1.31), np.random.default_rng(0)
    positions = cubic.positions + 0.05 * random.standard_normal((4, 3))
    model, parameters, geometry, bands = perturbed_model(System([1] * 4, positions, cubic.cell))

    def weights(bands):
        return np.sum(np.asarray(bands.state.bands[0]) ** 2, axis=0)

    levels = -temperature(volume(cubic.cell)) * np.log(weights(bands))
    occupations = np.array(list(itertools.combinations(range(len(levels)), 2)))

    def energy(change):
        there = deform(change, np.zeros((0, 3)), geometry)[1]
        moved = Bands(model, parameters, there)
        return 2 * np.average(
            levels[occupations].sum(1), weights=weights(moved)[occupations].prod(1)
        )

    for moved in slice(12), slice(15, None):  # the nuclei, and the shear
        step = np.zeros(18)
        step[moved] = 1e-5 * random.standard_normal(18)[moved]
        expected = (energy(step) - energy(-step)) / 2
        assert abs(expected) > 1e-9
        assert bands.occupation_derivative() @ step == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("size", [0.5, 1, 5])
def test_the_error_covers_what_shrinking_leaves_out(size):
    """The noise of each mean is 1."""
    random, misses, errors = np.random.default_rng(0), [], []
    for _ in range(100):
        truth = size * random.standard_normal(162)
        values = truth + 8 * random.standard_normal((64, 162))
        share = orbital_response.shrinkage_factor(values, Ranks())
        mean, error = Estimate.of(orbital_response.shrunk(values[None], share, Ranks())[0])
        misses.append(np.mean((mean - truth) ** 2))
        errors.append(np.mean(error**2))
    least = size**2 / (1 + size**2)
    assert np.sqrt(np.mean(misses)) == pytest.approx(least**0.5, rel=0.05)
    assert np.sqrt(np.mean(errors)) == pytest.approx(least**0.5, rel=0.06)


@pytest.mark.parametrize("size", [0.3, 1, 3])
def test_the_error_holds_where_the_noise_lies_in_few_directions(size):
    """As at Gamma, where a few soft pairs of bands carry the remainder."""
    random, over_error = np.random.default_rng(0), []
    directions = random.standard_normal((4, 48))
    for _ in range(400):
        truth = size * random.standard_normal(4) @ directions
        values = truth + 8 * random.standard_normal((64, 4)) @ directions
        share = orbital_response.shrinkage_factor(values, Ranks())
        mean, error = Estimate.of(orbital_response.shrunk(values[None], share, Ranks())[0])
        over_error.append(np.mean((mean - truth) ** 2) / np.mean(error**2))
    assert 0.6 < np.sqrt(np.mean(over_error)) < 1.4
