"""How far a model is from noisy values."""

from collections.abc import Sequence

import numpy as np

from qmcmd.core.estimate import Estimate


def rms_without_noise(frames: Sequence[tuple[np.ndarray, np.ndarray]]) -> Estimate:
    """sqrt(<residual^2 - error^2>), from the residuals and errors of two or more frames.

    Precise frames count more. The error bar is from the frames' scatter, or from the noise if
    that is larger, and it is the distance to the upper limit, which exists at zero too.
    """
    sizes = np.array([np.size(residuals) for residuals, _ in frames])
    squares, noise = np.array([[np.mean(each**2) for each in frame] for frame in frames]).T
    excess = squares - noise
    variances = 2 * (noise + max(np.average(excess, weights=sizes), 1e-100)) ** 2 / sizes
    weights = 1 / variances / np.sum(1 / variances)
    mean = weights @ excess
    scatter = np.sum((weights * (excess - mean)) ** 2) * len(frames) / (len(frames) - 1)
    error, mean = np.sqrt(max(scatter, weights**2 @ variances)), max(mean, 0)
    return Estimate(float(np.sqrt(mean)), float(np.sqrt(mean + error) - np.sqrt(mean)))
