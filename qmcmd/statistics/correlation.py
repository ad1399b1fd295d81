"""Errors of means whose values are correlated: in time, or from one component to the next."""

import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.parallel.ranks import Ranks

FEWEST_BLOCKS = 8


def reblock(series: np.ndarray) -> Estimate:
    """Doubles the block length B of a series (T, ...) until B^3 > 2 T (error_B / error_1)^4.

    That is the criterion of Lee et al. (2011). A series too short to meet it gets the error of
    its longest blocks, which may be too small.
    """
    first = error = Estimate.of(series).error
    done = np.zeros(np.shape(first), bool)
    length = 1
    while len(series) // (length := 2 * length) >= FEWEST_BLOCKS:
        blocks = series[len(series) % length :].reshape(-1, length, *series.shape[1:]).mean(1)
        error = np.where(done, error, Estimate.of(blocks).error)
        done |= length**3 * first**4 > 2 * len(series) * error**4
    return Estimate(series.mean(0), error[()])


def covariance_of_mean(values: np.ndarray, ranks: Ranks) -> np.ndarray:
    """From independent values (W, n), with correlations shrunk by as much as is noise.

    The diagonal is left as it is. A correlation r from W values has variance (1 - r^2)^2 / W.
    """
    count = ranks.count(values)
    deviations = values - ranks.mean(values)
    covariance = ranks.sum(deviations.T @ deviations) / (count * (count - 1))
    scale = np.sqrt(np.diag(covariance)) + 1e-100
    off_diagonal = ~np.eye(len(covariance), dtype=bool)
    squares = (covariance / np.outer(scale, scale))[off_diagonal] ** 2
    shrinkage = min(1.0, np.sum((1 - squares) ** 2) / count / (squares.sum() + 1e-100))
    return covariance * (1 - shrinkage * off_diagonal)
