import numpy as np

from qmcmd.qmc.optimization.natural_gradient import natural_gradient
from qmcmd.qmc.optimization.stopping import has_converged, has_diverged, warnings
from qmcmd.settings import OptimizationSettings


def test_one_rate_solves_a_badly_scaled_quadratic_in_bounded_steps():
    settings, curvature = OptimizationSettings(), np.diag([100, 1, 0.01]).astype("float32")
    optimizer, point = natural_gradient(settings, electrons=10), np.array([0.1, 1, 2])
    state = optimizer.init(point)
    for _ in range(100):
        step, state = optimizer.update(2 * curvature @ point, state, curvature=curvature, rate=0.3)
        assert np.linalg.norm(step) < 1.0001 * settings.largest_step
        point += step
    assert np.abs(point).max() < 1e-6


def test_the_stopping_rule_waits_for_both_energy_and_variance():
    flat, falling = [1.0] * 100, list(np.linspace(2, 1, 100))
    assert has_converged(flat, flat, 1e-3)
    assert not has_converged(falling, flat, 1e-3)
    assert not has_converged(flat, falling, 1e-3)
    assert not has_converged(flat[:20], flat[:20], 1e-3)


def noisy_histories(decay):
    """400 runs of 120 steps, with the noise of all-electron water."""
    random, trend = np.random.default_rng(0), np.arange(1, 121) ** -decay
    energies = trend + 0.1 * random.standard_normal((400, 120))
    return zip(energies, 10 * trend * random.lognormal(0, 0.25, (400, 120)), strict=True)


def test_slow_progress_in_noise_is_not_convergence():
    def stopped(decay):
        return np.mean([has_converged(*each, 5e-4) for each in noisy_histories(decay)])

    assert stopped(0.3) < 0.01
    assert stopped(0.0) > 0.3


def test_a_poor_or_unfinished_wave_function_says_what_to_change():
    flat, falling = [0.1] * 100, list(10 / np.arange(1, 101))
    assert warnings(flat, flat, 8) == []
    assert "poor" in warnings(flat, [2.0] * 100, 8)[0]
    assert "still falling" in warnings(falling, flat, 8)[0]
    assert "--optimization-steps 400" in warnings(falling, flat, 8)[0]


def test_divergence():
    assert not has_diverged(0.5, [0.1] * 5, 2)
    assert has_diverged(50.0, [0.1] * 5, 2)
    assert has_diverged(np.nan, [], 2)
