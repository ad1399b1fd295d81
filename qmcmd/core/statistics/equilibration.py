"""Where a time series has forgotten its start."""

import numpy as np

FEWEST = 8


def first_equilibrated(series: np.ndarray) -> int | None:
    """Of columns (T, n); None if one of them still drifts in its second half.

    The cut that leaves the least variance / length (White, Simulation 69, 323) is where a drift
    sinks into the noise, not where it ends. So twice as much is dropped, and at most half.
    """
    if len(series) < FEWEST:
        return None
    backwards = (series - series[-1])[::-1]
    lengths = np.arange(1, len(series) + 1)[:, None]
    variances = np.cumsum(backwards**2, 0) / lengths - (np.cumsum(backwards, 0) / lengths) ** 2
    cut = int((variances / lengths)[::-1][: 2 * len(series) // 3].argmin(0).max())
    return min(2 * cut, len(series) // 2) if cut <= len(series) // 2 else None
