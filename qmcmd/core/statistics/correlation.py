"""Errors of means whose values are correlated: in time, or from one component to the next."""

import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.core.ranks import Ranks

WINDOWS = 6  # of lags, that a series holds at least
FEWEST_INDEPENDENT = 25  # values, from which an error bar is good to a fifth
LUCK = 12  # values; a series that barely holds enough has mostly understated its correlation


def inefficiency(series: np.ndarray) -> np.ndarray:
    """g = 1 + 2 sum over lags of the autocorrelation, for a series (T, ...). It holds T / g values.

    The larger of two sums counts. A flat-top window (Politis and Romano, J. Time Ser. Anal. 16, 67)
    sees slow parts behind oscillations, and the initial monotone sequence (Geyer, Stat. Sci. 7,
    473) has less noise. Both are corrected for the mean that was subtracted. A constant has g = 0.
    """
    count, columns = len(series), series.reshape(len(series), -1)
    spectrum = np.abs(np.fft.rfft(columns - columns.mean(0), 2 * count, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[:count]
    varies = np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(0)
    correlations = covariances / np.where(varies, covariances[0], np.inf)

    def windowed(width: np.ndarray | float) -> np.ndarray:
        weights = np.clip(2 - 2 * np.arange(count)[:, None] / width, 0, 1)
        return (2 * np.sum(weights * correlations, 0) - 1) / (1 - (2 * weights.sum(0) - 1) / count)

    widest = count / WINDOWS
    flat_top = windowed(np.minimum(widest, 2 * np.sqrt(count * np.maximum(windowed(widest), 1))))
    pairs = correlations[: count // 2 * 2].reshape(count // 2, 2, -1).sum(1)
    initial = 2 * np.minimum.accumulate(pairs).clip(0).sum(0) - 1
    initial /= np.maximum(1 - 3 * initial / count, 0.3)
    return (varies * np.maximum(flat_top, initial).clip(1 / count)).reshape(series.shape[1:])


def correlated_mean(series: np.ndarray, slowest: float | None = None) -> Estimate:
    """Of a series (T, ...). The error is NaN if the series is too short to tell it.

    `slowest` is the inefficiency of the slowest thing that is known to act on the series.
    """
    own = inefficiency(series)
    independent = len(series) / np.maximum(own if slowest is None else slowest, 1)
    error = np.sqrt(own * series.var(0) / len(series)) * (1 + (LUCK / independent) ** 2)
    return Estimate(series.mean(0), np.where(independent < FEWEST_INDEPENDENT, np.nan, error)[()])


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
