"""When to stop optimising, and when an optimisation has gone wrong."""

from collections.abc import Sequence

import numpy as np

CHECK_EVERY = 20
FEWEST_STEPS = 60
EXCITATION = 2.0  # Ha; variance / excess energy of the errors that are left in a good trial state
STILL_FALLING = 0.05  # of the variance, from the second quarter of the steps to the last half
POOR_VARIANCE = 0.06  # Ha^2 per electron; several times that of a sound wave function
UNFINISHED = 1e-3  # Ha per electron, of the energy that is still to be gained


def has_converged(energies: Sequence[float], variances: Sequence[float], tolerance: float) -> bool:
    """Whether the last quarter of the steps gained less than `tolerance` Ha on the one before.

    The variance shows progress long after the energy's noise has hidden it, so both must agree.
    Slow progress hides in the noise of two neighbouring quarters, so the variance must also be
    level over a longer stretch.
    """
    if len(energies) < FEWEST_STEPS or len(energies) % CHECK_EVERY:
        return False
    window = len(energies) // 4
    before, last = np.reshape(energies[-2 * window :], (2, window))
    noise = np.sqrt((before.var() + last.var()) / window)
    variance_before, variance_last = np.reshape(variances[-2 * window :], (2, window)).mean(1)
    gain = max(before.mean() - last.mean() - noise, (variance_before - variance_last) / EXCITATION)
    earlier, later = np.mean(variances[window : 2 * window]), np.mean(variances[-2 * window :])
    is_level = earlier - later < max(STILL_FALLING * later, EXCITATION * tolerance)
    return bool(gain < tolerance and is_level)


def warnings(energies: Sequence[float], variances: Sequence[float], electrons: int) -> list[str]:
    """Warnings about a first optimisation that has ended."""
    if not (window := len(energies) // 4):
        return []
    found, more = [], f"Optimise for longer, as with --optimization-steps {4 * len(energies)}"
    if (variance := np.median(variances[-window:]) / electrons) > POOR_VARIANCE:
        found.append(
            f"The wave function is poor: its variance is {variance:.2g} Ha² per electron, where "
            f"{POOR_VARIANCE / 3:g} is sound. {more}. Past Li, use --pseudopotentials ccecp."
        )
    if found or len(energies) < 2 * CHECK_EVERY:  # fewer steps do not tell their own noise
        return found
    earlier, later = np.array(energies[window : 2 * window]), np.array(energies[-2 * window :])
    noise = np.sqrt(earlier.var() / window + later.var() / (2 * window))
    # An excess that falls as 1 / steps has about 0.7 of this drop left.
    if 0.7 * (drop := earlier.mean() - later.mean()) > UNFINISHED * electrons + 2 * noise:
        found.append(f"The energy was still falling, by {1e3 * drop:.0f} mHa. {more}.")
    return found


def has_diverged(variance: float, variances: Sequence[float], electrons: int) -> bool:
    recent = np.median(variances[-20:]) if variances else np.inf
    return not variance < 100 * recent + 1e-3 * electrons
