"""The paper's table of scalings, by quadrature.

The model has a node at 0, Psi = x exp(-x^2 / 2), and a Pulay term O = (1 + x^2) / x^2. Moves are
Gaussian and blind to the node, as in the paper. They are short: one that reached from the node to
the far tail, where it is refused, would add a term that is no power of the distance.
"""

import numpy as np
import pytest

from qmcmd.core.estimate import Estimate
from qmcmd.estimators.cutoffs import (
    bias_order,
    choose_epsilon,
    cutoff_factor,
    end_factor,
    extrapolate,
    smooth_polynomial,
)
from qmcmd.estimators.pulay import acceptance_average

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def panels(edges):
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (NODES + 1)).ravel(), (half * WEIGHTS).ravel()


def density(x):
    return x**2 * np.exp(-(x**2))


def pulay(x):
    return 1 + 1 / x**2


def moments(kind, epsilon, order=1, acceptance=True):
    """The bias and the second moment, unnormalised, over distances x and y from the node."""
    bias = second = 0.0
    for x, weight in zip(*panels(np.r_[0, epsilon / 2, np.geomspace(epsilon, 6, 12)]), strict=True):
        # Panels end where the integrand has a kink or a step.
        y, dy = panels(np.unique(np.r_[0, epsilon, np.geomspace(x, 8, 14), x / 2]))
        proposal = np.exp(-(((y - x) / 0.5) ** 2)) + np.exp(-(((y + x) / 0.5) ** 2))
        probability = np.minimum(1, density(y) / density(x)) * acceptance
        value = acceptance_average(np.full_like(y, pulay(x)), pulay(y), probability)
        factor = cutoff_factor(kind, np.full_like(y, x), y, epsilon, order)
        measure = weight * density(x) * proposal * dy
        bias += measure @ ((factor - 1) * value)
        second += measure @ (factor * value) ** 2
    return bias, second


def exponent(epsilons, values):
    return np.polyfit(np.log(epsilons), np.log(np.abs(values)), 1)[0]


@pytest.mark.parametrize(
    ("kind", "order", "expected"),
    [("one_point", 0, 2), ("two_point", 0, 2), ("smooth", 1, 3), ("smooth", 2, 4)],
)
def test_bias_exponent(kind, order, expected):
    epsilons = np.geomspace(1e-3, 4e-3, 3)
    biases = [moments(kind, epsilon, order)[0] for epsilon in epsilons]
    assert exponent(epsilons, biases) == pytest.approx(expected, abs=0.05)
    assert bias_order(kind, order) == expected


@pytest.mark.parametrize("has_phase", [False, True])
@pytest.mark.parametrize("kind", ["one_point", "smooth"])
def test_bias_exponent_where_moves_away_from_a_node_are_refused(kind, has_phase):
    """As a third of Hamiltonian moves are; the point then keeps its own term."""
    epsilons, biases = np.geomspace(1e-3, 4e-3, 3), []
    for epsilon in epsilons:
        x, dx = panels(np.array([0, epsilon]))
        value = acceptance_average(pulay(x), pulay(x + 1), np.full_like(x, 0.7))
        cut = cutoff_factor(kind, x, x + 1, epsilon) - 1
        biases.append(dx * density(x) * x**has_phase @ (cut * value))
    expected = bias_order(kind, 1, hamiltonian_moves=True, has_phase=has_phase)
    assert exponent(epsilons, biases) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "acceptance", "expected"),
    [("one_point", False, -1), ("one_point", True, 0), ("two_point", True, 0), ("smooth", True, 0)],
)
def test_variance_exponent(kind, acceptance, expected):
    """The growth per step in log epsilon goes as 1 / epsilon, or is the constant of a logarithm."""
    epsilons = np.geomspace(1e-3, 1e-5, 5)
    growth = np.diff([moments(kind, epsilon, acceptance=acceptance)[1] for epsilon in epsilons])
    assert growth.min() > 1
    assert exponent(epsilons[1:], growth) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("codimension", "has_phase", "expected"), [(1, False, 3), (2, True, 4), (1, True, 1)]
)
def test_a_cutoff_at_each_end_needs_no_refused_moves(codimension, has_phase, expected):
    """The last case is the paper's quartic on a sampler that accepts every move."""
    epsilons, biases = np.geomspace(1e-3, 4e-3, 3), []
    for epsilon in epsilons:
        x, dx = panels(np.array([0, epsilon]))
        measure = dx * density(x) * x ** (codimension - 1)
        biases.append(measure @ ((end_factor(x, epsilon, has_phase) - 1) * (2 + 1 / x**2)))
    assert exponent(epsilons, biases) == pytest.approx(expected, abs=0.05)


def test_the_papers_quartic():
    np.testing.assert_allclose(smooth_polynomial(1).coef, [0, 0, 12, -20, 9], atol=1e-10)


def test_the_rule_takes_the_last_epsilon_whose_bias_is_below_the_error():
    scan = [Estimate(mean, 0.1) for mean in (1.0, 1.02, 0.95, 0.8, 1.0)]
    assert choose_epsilon(scan) == 2


def test_extrapolation_removes_the_leading_bias():
    epsilons, walkers = np.array([0.1, 0.2, 0.3]), np.array([[1.0], [3.0]])
    assert extrapolate(epsilons, walkers + 5 * epsilons**2, order=2) == pytest.approx((2, 1))
