"""Errors of correlated means, the end of equilibration, and residuals without their noise."""

from collections.abc import Sequence

import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.core.ranks import Ranks

WINDOWS = 6  # of lags, that a series holds at least
FEWEST_INDEPENDENT = 25  # values, from which an error bar is good to a fifth
LUCK = 12  # values; a series that barely holds enough has mostly understated its correlation
FEWEST_FOR_DRIFT = 8


def inefficiency(series: np.ndarray) -> np.ndarray:
    """g = 1 + 2 sum over lags of the autocorrelation, for a series (T, ...). It holds T / g values.

    This estimate leans to the large side, as suits a judgement of whether a series is long enough.
    """
    return _larger_inefficiency(series)[0]


def standard_error(series: np.ndarray) -> np.ndarray:
    """sqrt(g variance / T), of the mean of a series (T, ...).

    The larger of two estimates of g is too large, on average, by their relative noise over
    sqrt(2 pi), which is about a quarter. That is taken out.
    """
    larger, noise = _larger_inefficiency(series)
    return np.sqrt(larger / (1 + noise / np.sqrt(2 * np.pi)) * series.var(0) / len(series))


def _larger_inefficiency(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The larger of two sums, and the relative noise of the first.

    A flat-top window (Politis and Romano, J. Time Ser. Anal. 16, 67) sees slow parts behind
    oscillations, and the initial monotone sequence (Geyer, Stat. Sci. 7, 473) has far less noise.
    Both are corrected for the mean that was subtracted. A constant has g = 0.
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
    width = np.minimum(widest, 2 * np.sqrt(count * np.maximum(windowed(widest), 1)))
    pairs = correlations[: count // 2 * 2].reshape(count // 2, 2, -1).sum(1)
    initial = 2 * np.minimum.accumulate(pairs).clip(0).sum(0) - 1
    initial /= np.maximum(1 - 3 * initial / count, 0.3)
    larger = varies * np.maximum(windowed(width), initial).clip(1 / count)
    noise = np.sqrt(2 * (4 / 3 * width) / count)  # the window's squares sum to 4 / 3 of its width
    return larger.reshape(series.shape[1:]), noise.reshape(series.shape[1:])


def correlated_mean(series: np.ndarray, slowest: float | None = None) -> Estimate:
    """Of a series (T, ...). The error is NaN if the series is too short to tell it.

    `slowest` is the inefficiency of the slowest thing that is known to act on the series.
    """
    independent = len(series) / np.maximum(inefficiency(series) if slowest is None else slowest, 1)
    error = standard_error(series) * (1 + (LUCK / independent) ** 2)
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


def first_equilibrated(series: np.ndarray) -> int | None:
    """Of columns (T, n); None if one of them still drifts in its second half.

    The cut that leaves the least variance / length (White, Simulation 69, 323) is where a drift
    sinks into the noise, not where it ends. So twice as much is dropped, and at most half.
    """
    if len(series) < FEWEST_FOR_DRIFT:
        return None
    backwards = (series - series[-1])[::-1]
    lengths = np.arange(1, len(series) + 1)[:, None]
    variances = np.cumsum(backwards**2, 0) / lengths - (np.cumsum(backwards, 0) / lengths) ** 2
    cut = int((variances / lengths)[::-1][: 2 * len(series) // 3].argmin(0).max())
    return min(2 * cut, len(series) // 2) if cut <= len(series) // 2 else None


def rms_without_noise(frames: Sequence[tuple[np.ndarray, np.ndarray]]) -> Estimate:
    """sqrt(<residual^2 - error^2>), from the residuals and errors of two or more frames.

    Precise frames count more. The error bar is from the frames' spread, or from the noise if
    that is larger, and it is the distance to the upper limit, which exists at zero too.
    """
    sizes = np.array([np.size(residuals) for residuals, _ in frames])
    squares, noise = np.array([[np.mean(each**2) for each in frame] for frame in frames]).T
    excess = squares - noise
    variances = 2 * (noise + max(np.average(excess, weights=sizes), 1e-100)) ** 2 / sizes
    weights = 1 / variances / np.sum(1 / variances)
    mean = weights @ excess
    spread = np.sum((weights * (excess - mean)) ** 2) * len(frames) / (len(frames) - 1)
    error, mean = np.sqrt(max(spread, weights**2 @ variances)), max(mean, 0)
    return Estimate(float(np.sqrt(mean)), float(np.sqrt(mean + error) - np.sqrt(mean)))
