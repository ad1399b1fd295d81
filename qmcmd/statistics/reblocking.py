"""The error of the mean of a correlated time series."""

import numpy as np

from qmcmd.core.estimate import Estimate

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
