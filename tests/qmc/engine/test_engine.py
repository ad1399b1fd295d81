import functools
import itertools
import pickle

import jax
import numpy as np
import pytest
from engines import assert_agree, engine, evaluate
from systems import FOUR_SITES, TRICLINIC, quickly

from qmcmd import System
from qmcmd.core.lattice import monkhorst_pack
from qmcmd.core.ranks import Ranks
from qmcmd.errors import CalculationError
from qmcmd.io.config import resolve
from qmcmd.qmc.engine.engine import Engine
from qmcmd.qmc.optimization.gradient import local_energies
from qmcmd.qmc.vmc import optimizing
from qmcmd.qmc.vmc.state import WaveFunction
from qmcmd.qmc.vmc.twists import distinct

SITES = FOUR_SITES[:2]
CRYSTAL = System([1, 1], SITES, TRICLINIC)
H2 = System([1, 1], SITES)
pytestmark = pytest.mark.xdist_group("engine")  # one process compiles the kernels for all


def test_later_geometries_start_warm_and_compile_nothing():
    using, compilations = engine(), []
    evaluate(CRYSTAL, using)

    def count(name, *_, **__):
        compilations.extend([name] if "compile" in name else [])

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        wrapped = 1.01 * (SITES + np.array([[0.02, 0, 0], 7 * TRICLINIC[1]]))
        history = using.optimize(System([1, 1], wrapped, 1.01 * TRICLINIC))
        using.measure()
        assert not compilations
        jax.jit(lambda x: x + 1)(0.0)
        assert compilations  # the listener does hear one
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert len(history["energies"]) == 2
    assert using.vmc.psi.age == 14


def test_local_energies_do_not_depend_on_how_the_crystal_is_written():
    """Skewed, left-handed, rotated, shifted, reordered, at the twist G - k."""
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.standard_normal((3, 3)))[0]
    basis, twist = np.array([[1, 0, 0], [3, 1, 0], [0, 0, -1]]), np.array([0.25, -0.1, 0.4])
    positions = (FOUR_SITES + 7 * np.eye(4, 3) @ TRICLINIC + 0.77)[::-1] @ rotation
    electrons = random.uniform(0, 4, (4, 4, 3))

    def energies(system, electrons):
        using = engine(optimization_steps=0, network={"precision": "float64"})
        using.optimize(system)
        setup, psi, *_ = using.vmc
        bands, constants = psi.bands(setup, 0), (psi.model, setup.hamiltonian)
        evaluate = quickly(functools.partial(local_energies.__wrapped__, *constants))
        return evaluate(bands.state, bands.geometry, electrons).real

    other = System(
        [1] * 4, positions, basis @ TRICLINIC @ rotation, twist=[1, 0, -2] - basis @ twist
    )
    np.testing.assert_allclose(
        energies(System([1] * 4, FOUR_SITES, TRICLINIC, twist=twist), electrons),
        energies(other, (electrons + 0.77) @ rotation),
        atol=2e-5,  # the Ewald tolerance
    )


@pytest.mark.validation
def test_the_same_crystal_written_another_way():
    """Skewed, left-handed, rotated, shifted, reordered, with an atom seven cells away."""
    options = {"optimization_steps": 0, "samples": 20_000}
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    basis, twist = np.array([[1, 0, 0], [3, 1, 0], [0, 0, -1]]), np.array([0.25, -0.1, 0.4])
    positions = (SITES + np.array([[0, 0, 0], 7 * TRICLINIC[2]]) + 0.77)[::-1] @ rotation
    other = System(
        [1, 1], positions, basis @ TRICLINIC @ rotation, twist=[1, 0, -2] - basis @ twist
    )
    first, second = (
        evaluate(System([1, 1], SITES, TRICLINIC, twist=twist), **options),
        evaluate(other, **options),
    )
    assert_agree(first.energy, second.energy, 0.01)
    assert_agree(first.pressure, second.pressure, 2e-4)
    turned_back = second.forces.mean[::-1] @ rotation.T, np.full((2, 3), second.forces.error.max())
    assert_agree(
        first.forces, type(first.forces)(*turned_back), np.abs(first.forces.mean).max() / 8
    )


@pytest.mark.validation
def test_a_needle_of_a_cell_and_the_same_lattice_sheared():
    cell = np.diag([3.0, 3, 60])
    sites = [[0, 0, 0], [0.2, 0.1, 1.4]]
    first, second = (
        evaluate(
            System([1, 1], sites, basis @ cell),
            Engine(resolve(options={"preset": "quick", "seed": seed})),
        )
        for seed, basis in enumerate([np.eye(3), [[1, 0, 0], [3, 1, 1], [0, 0, 1]]])
    )
    print(f"3 x 3 x 60 bohr: {first.energy} and {second.energy}")
    assert_agree(first.energy, second.energy, 0.02)


@pytest.mark.validation
def test_a_twist_average_is_the_mean_over_its_twists():
    options = {"optimization_steps": 0, "samples": 20_000}
    twists = [(0.25, -0.35, 0.4), (0.25, 0.15, 0.4)]
    parts = [evaluate(System([1, 1], SITES, TRICLINIC, twist=each), **options) for each in twists]
    whole = evaluate(
        System([1, 1], SITES, TRICLINIC, twist=(0.25, -0.1, 0.4)), twists=(1, 2, 1), **options
    )
    spread = abs(parts[0].energy.mean - parts[1].energy.mean)
    for name in ("energy", "forces", "stress"):
        (a, a_error), (b, b_error) = (getattr(part, name) for part in parts)
        mean = type(whole.energy)((a + b) / 2, np.hypot(a_error, b_error) / 2)
        assert_agree(getattr(whole, name), mean, spread / 10)


def test_measuring_changes_nothing_but_the_walkers():
    using = engine()
    using.optimize(CRYSTAL)
    before = pickle.dumps(using.vmc._replace(walkers=None)), using.vmc.walkers
    using.measure()
    assert pickle.dumps(using.vmc._replace(walkers=None)) == before[0]
    assert not np.allclose(using.vmc.walkers.electrons, before[1].electrons)


def test_a_strain_counts_as_a_move():
    using = engine()
    using.optimize(CRYSTAL)
    assert len(using.optimize(System([1, 1], 1.04 * SITES, 1.04 * TRICLINIC))["energies"]) >= 6


def test_single_warm_steps_change_the_parameters_and_see_every_twist(monkeypatch):
    seen, bands = set(), WaveFunction.bands
    monkeypatch.setattr(WaveFunction, "bands", lambda *a: seen.add(a[-1]) or bands(*a))
    using = engine(optimization_steps=0, optimization={"warm_steps": 1}, twists=(2, 2, 5))
    using.optimize(CRYSTAL)
    for step in range(1, 4):
        before = using.vmc.psi.parameters
        using.optimize(System([1, 1], SITES + 1e-6 * step * np.eye(2, 3), TRICLINIC))
        assert np.abs(using.vmc.psi.parameters - before).max() > 1e-4
    assert seen == set(range(10))


def test_twist_grids_use_time_reversal():
    twists, weights = distinct(monkhorst_pack((3, 3, 3)), CRYSTAL, None, opposite=True)
    assert sorted(weights * 27) == pytest.approx([1] + [2] * 13)
    np.testing.assert_array_equal(twists[:, 0], -twists[:, 1])


def test_no_two_ranks_or_draws_share_a_stream():
    firsts = set()
    for size, rank, draw in np.ndindex(3, 3, 20):
        ranks = Ranks()
        ranks.size, ranks.rank = size + 1, rank
        firsts.add(ranks.random(0, draw).random())
    assert len(firsts) == 180


def test_sampling_reaches_a_force_error_and_not_much_more():
    using = engine()
    using.optimize(H2)
    assert 0.003 < using.measure(force_error=0.005).forces.error.max() <= 0.005


def test_sampling_reaches_a_stress_error():
    using = engine()
    wanted = evaluate(CRYSTAL, using).stress.error.max() / 10
    assert wanted / 2 < using.measure(stress_error=wanted).stress.error.max() <= wanted


def test_an_interrupted_optimisation_resumes_to_the_bit(tmp_path):
    def interrupt(event):
        first.stop_requested = event.done == 5

    first, second = engine(tmp_path, interrupt), engine(tmp_path)
    with pytest.raises(CalculationError, match="stopped"):
        first.optimize(CRYSTAL)
    second.restore()
    assert len(second.vmc.training.energies) == 5
    np.testing.assert_equal(vars(evaluate(CRYSTAL, second)), vars(evaluate(CRYSTAL)))


def test_another_run_gives_its_wave_function(tmp_path):
    first = engine(tmp_path)
    first.optimize(CRYSTAL)
    for system in (CRYSTAL, System([1, 1], SITES + np.array([[0], [1.9]]), TRICLINIC)):
        second = engine(wavefunction=str(tmp_path), optimization_steps=0, network={"width": 9})
        second.optimize(system)
        np.testing.assert_array_equal(second.vmc.psi.parameters, first.vmc.psi.parameters)


def test_training_on_several_cells_helps_on_another(tmp_path):
    cells = [System([1, 1], scale * SITES, scale * TRICLINIC) for scale in (0.98, 1.02)]
    engine(tmp_path).pretrain(cells, 25)
    options = {"optimization_steps": 0, "samples": 4096}
    trained = evaluate(CRYSTAL, wavefunction=str(tmp_path), **options)
    assert trained.variance.mean < evaluate(CRYSTAL, **options).variance.mean / 2


def test_a_nan_rolls_back_a_bounded_number_of_times(monkeypatch):
    lines, sample_gradient, steps = [], optimizing.sample_gradient, itertools.count(1)

    def poisoned(vmc, context):
        if next(steps) == 6:
            vmc = vmc._replace(psi=vmc.psi._replace(parameters=vmc.psi.parameters * np.nan))
        return sample_gradient(vmc, context)

    monkeypatch.setattr(optimizing, "sample_gradient", poisoned)
    using = engine(report=lambda event: lines.append(event.text))
    assert using.optimize(H2)["rollbacks"] == 1
    assert any("met a NaN at step 6" in line for line in lines)
    assert using.measure().energy.mean < -1.1

    monkeypatch.setattr(optimizing.stopping, "has_diverged", lambda *_: True)
    with pytest.raises(CalculationError, match="after 4 rollbacks"):
        engine().optimize(H2)


@pytest.mark.parametrize(
    ("system", "exact"),
    [
        (System([1], [[0, 0, 0]]), -0.5),
        (System([1, 1], [[0, 0, 0], [0, 0, 2]], spins=(1, 0)), -0.6026342),
    ],
    ids=["H", "H2+"],
)
def test_one_electron_energies(system, exact):
    options = {
        "samples": 20_000,
        "optimization_steps": 100,
        "optimization": {"acceptance_trick": True},
    }
    mean, error = evaluate(system, **options).energy
    assert exact - 3 * error - 1e-6 < mean < exact + 1e-3
