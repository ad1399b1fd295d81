"""When to stop optimising, and when an optimisation has gone wrong."""

from collections.abc import Sequence

import numpy as np

CHECK_EVERY = 20
FEWEST_STEPS = 60
EXCITATION = 2.0  # Ha; variance / excess energy of the errors that are left in a good trial state


def has_converged(energies: Sequence[float], variances: Sequence[float], tolerance: float) -> bool:
    """Whether the last quarter of the steps gained less than `tolerance` Ha on the one before.

    The variance shows progress long after the energy's noise has hidden it, so both must agree.
    """
    if len(energies) < FEWEST_STEPS or len(energies) % CHECK_EVERY:
        return False
    window = len(energies) // 4
    before, last = np.reshape(energies[-2 * window :], (2, window))
    noise = np.sqrt((before.var() + last.var()) / window)
    variance_before, variance_last = np.reshape(variances[-2 * window :], (2, window)).mean(1)
    gain = max(before.mean() - last.mean() - noise, (variance_before - variance_last) / EXCITATION)
    return bool(gain < tolerance)


def has_diverged(variance: float, variances: Sequence[float], electrons: int) -> bool:
    recent = np.median(variances[-20:]) if variances else np.inf
    return not variance < 100 * recent + 1e-3 * electrons
