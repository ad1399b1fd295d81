import numpy as np
import pytest
import scipy.signal
from systems import assert_within

from qmcmd.core.estimate import Estimate
from qmcmd.core.ranks import Ranks
from qmcmd.core.statistics import correlated_mean, covariance_of_mean
from qmcmd.jobs.eos import fitted_pressure
from qmcmd.qmc.observables.diagnostics import Drift, walker_fractions


def test_printing():
    assert str(Estimate(-1.174476, 0.00123)) == "-1.1745(12)"
    assert str(Estimate(337.2, 31.0)) == "337(31)"


def test_the_error_of_an_autoregressive_series():
    series = scipy.signal.lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(2**17))
    assert correlated_mean(series).error == pytest.approx(10 / 2**8.5, rel=0.15)


def autoregressive(time, shape, random):
    memory, noise = np.exp(-1 / time), random.standard_normal((shape[0] + 10 * time, shape[1]))
    return scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[10 * time :]


@pytest.mark.parametrize("length", [800, 2000, 10_000])
@pytest.mark.parametrize("kind", ["plain", "behind noise", "behind oscillations"])
def test_stated_errors_match_the_spread_of_correlated_series(kind, length):
    random = np.random.default_rng(0)
    series = autoregressive(10, (length, 600), random)
    if kind == "behind noise":
        series += 3 * random.standard_normal(series.shape)
    if kind == "behind oscillations":
        series += 3 * np.cos(0.7 * np.arange(length)[:, None] + random.uniform(0, 7, 600))
    means, errors = correlated_mean(series)
    given = ~np.isnan(errors)
    assert given.mean() > 0.7
    assert 0.8 < np.sqrt(np.mean(means[given] ** 2) / np.mean(errors[given] ** 2)) < 1.25


@pytest.mark.parametrize("time", [1, 5])
def test_errors_of_a_long_series_do_not_lean_to_the_large_side(time):
    series = autoregressive(time, (400 * time, 4000), np.random.default_rng(0))
    exact = np.sqrt(1 / np.tanh(0.5 / time) / len(series))
    stated = np.sqrt(np.nanmean(correlated_mean(series).error ** 2))
    assert stated == pytest.approx(exact, rel=0.05)


def test_a_series_of_five_independent_values_gets_no_error():
    errors = correlated_mean(autoregressive(50, (500, 300), np.random.default_rng(0))).error
    assert np.isnan(errors).mean() > 0.98


def test_covariance_keeps_real_correlations_and_shrinks_noise():
    random = np.random.default_rng(0)
    exact = np.array([[1, 0.8], [0.8, 2]])
    many = random.multivariate_normal([5, 5], exact, 20_000)
    np.testing.assert_allclose(20_000 * covariance_of_mean(many, Ranks()), exact, rtol=0.04)
    few = 20 * covariance_of_mean(random.standard_normal((20, 60)), Ranks())
    assert np.linalg.eigvalsh(few).min() > 0.2  # the plain estimate has rank 19


def test_drift_sees_a_trend_and_not_an_offset():
    random, steady, drifting = np.random.default_rng(0), Drift(), Drift()
    for time in range(20):
        weights = random.uniform(0.8, 1, 200)
        steady.add(weights * (100 + random.standard_normal(200)), weights)
        drifting.add(weights * (100 + 0.05 * time + random.standard_normal(200)), weights)
    assert_within(Estimate.of(steady.trends()), 0)
    mean, error = Estimate.of(drifting.trends())
    assert mean > 8 * error


def test_fitted_pressure_and_its_error():
    volumes, random = np.array([20.0, 21, 22, 23]), np.random.default_rng(0)
    energies, errors = (
        90 * volumes ** (-2 / 3) - 20 * volumes ** (-1 / 3),
        np.array([1, 3, 1, 2]) * 1e-3,
    )
    exact = fitted_pressure(volumes, Estimate(energies, errors))
    np.testing.assert_allclose(exact.mean, 60 * volumes ** (-5 / 3) - 20 / 3 * volumes ** (-4 / 3))
    noisy = [
        fitted_pressure(volumes, Estimate(random.normal(energies, errors), errors)).mean
        for _ in range(2000)
    ]
    np.testing.assert_allclose(np.std(noisy, axis=0), exact.error, rtol=0.06)


def test_a_few_walkers_carry_the_variance_only_where_one_has_a_spike():
    values = np.random.default_rng(0).standard_normal((512, 2))
    values[7, 1] = 512**0.5 * 3  # nine times the variance of all the others
    plain, spiked = walker_fractions(values, Ranks())
    assert plain < 0.15
    assert spiked == pytest.approx(0.9, abs=0.02)
