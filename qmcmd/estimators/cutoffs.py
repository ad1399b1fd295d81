"""Cutoffs that switch the Pulay term off near nodes, and the choice of their width epsilon."""

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels.placement import namespace
from qmcmd.settings import Cutoff

SCAN_FRACTIONS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8)  # of the median node distance


def automatic_epsilon(median_distance: float) -> float:
    """In bohr. About one sample in a hundred lies closer to a node."""
    return min(0.4 * median_distance, 0.2)


@cache
def smooth_polynomial(moments: int) -> Polynomial:
    """chi(t) of degree moments + 3, with chi(0) = chi'(0) = chi'(1) = 0, chi(1) = 1 and

    integral from 0 to 1 of (chi - 1) t^n = 0,    n = 1 .. moments.
    """
    powers, orders = np.arange(2, moments + 4), np.arange(1, moments + 1)
    matrix = np.vstack([np.ones(len(powers)), powers, 1 / (powers + orders[:, None] + 1)])
    return Polynomial([0, 0, *np.linalg.solve(matrix, [1, 0, *(1 / (orders + 1))])])


def end_factor(distance: np.ndarray, epsilon: float, has_phase: bool) -> np.ndarray:
    """A factor for one point's own 1 / distance^2 term, unbiased to order epsilon^2 on any sampler.

    A real Psi vanishes on surfaces, where the integral of chi - 1 must be zero (Pathak and Wagner's
    polynomial). One with a phase vanishes in codimension two, where the first moment must be.
    """
    kinds = smooth_polynomial(1), Polynomial([0, 0, 9, 0, -15, 0, 7])
    return namespace(distance).where(has_phase, *(_rising(chi, distance, epsilon) for chi in kinds))


def _rising(chi: Polynomial, distance: np.ndarray, epsilon: float) -> np.ndarray:
    xp = namespace(distance)
    inside = xp.polyval(chi.coef[::-1], xp.minimum(distance / epsilon, 1))
    return xp.where(distance < epsilon, inside, 1)


def cutoff_factor(
    kind: Cutoff, current: np.ndarray, proposed: np.ndarray, epsilon: float, moments: int = 1
) -> np.ndarray:
    """The factor on a move's Pulay term, from the node distances 1 / |grad log Psi| at its ends.

    The paper's cutoffs count on a move away from a node being accepted, and one toward it refused.
    `each_end` does not, and has its factors from `end_factor` instead.
    """
    match kind:
        case "none" | "each_end":
            return namespace(current).ones_like(current)
        case "one_point":
            return 1.0 * (current >= epsilon)
        case "two_point":
            return 1.0 * (namespace(current).maximum(current, proposed) >= epsilon)
        case "smooth":
            return _rising(smooth_polynomial(moments), current, epsilon)


def bias_order(
    kind: Cutoff, moments: int, *, hamiltonian_moves: bool = False, has_phase: bool = False
) -> int:
    """The power of epsilon with which the bias starts, under the acceptance trick.

    The paper's moves always leave a node, which takes the 1 / distance^2 term from a point that is
    cut off. Hamiltonian moves are often refused there, and lose that order. A phase gains one,
    since its nodes have codimension two, and around them the odd orders vanish.
    """
    if kind == "each_end":
        return 3 + has_phase
    if not hamiltonian_moves:
        return moments + 2 if kind == "smooth" else 2
    if kind == "smooth":
        return moments + 2 + moments % 2 if has_phase else 1
    return (1 + has_phase) * (2 if kind == "two_point" else 1)


def choose_epsilon(scan: list[Estimate]) -> int:
    """The paper's rule: the last of a rising scan before the mean leaves the first by its error.

    The estimates must come from the same samples. Arrays are compared by root mean square.
    """
    for index, estimate in enumerate(scan):
        if np.sum((estimate.mean - scan[0].mean) ** 2) > np.sum(estimate.error**2):
            return index - 1
    return len(scan) - 1


def extrapolate(epsilons: np.ndarray, values: np.ndarray, order: int) -> Estimate:
    """Fit a + b epsilon^order to independent values (W, epsilons), and return a.

    Each walker is extrapolated by itself, so the error knows that the scan shares its samples.
    """
    design = np.column_stack([np.ones(len(epsilons)), (epsilons / epsilons.max()) ** order])
    return Estimate.of(values @ np.linalg.pinv(design)[0])
