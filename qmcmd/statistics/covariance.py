"""The covariance matrix of a vector's mean."""

import numpy as np

from qmcmd.parallel.ranks import Ranks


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
