"""The model's error, by cross-validation: what is left on groups of frames that a fit has not seen.

A fit's own residuals understate it, since its terms can follow a few energies exactly.
"""

from collections.abc import Sequence

import numpy as np

from qmcmd.potential.training.rows import ENERGY, FORCES, Rows

GROUPS = 5
SAME_DENSITY = 0.02  # of its logarithm
# The prior, which counts only while labels are few: the misfits of a poor model, in units of that
# of its forces, and the widths of their logarithms. The forces' own is in units of the usual force.
USUAL_ERRORS = np.array([0.7, 0.15, 0.5, 0.8])
LEEWAY = np.array([0.35, 3, 0.4, 0.7])
COLLISION, MOST_COLLISIONS = 5, 0.2  # errors by which one force is off; the share of such frames


def prior_errors(force_error: float, usual_force: float) -> np.ndarray:
    """What a poor model lacks is of long range, so its atoms err alike in energy and stress."""
    poorness = min(force_error / (USUAL_ERRORS[FORCES] * usual_force), 1)
    errors = USUAL_ERRORS * force_error * np.sqrt(poorness)
    errors[ENERGY] *= np.sqrt(poorness)
    errors[FORCES] = USUAL_ERRORS[FORCES] * usual_force
    return errors


def calibrated_errors(
    labels: Sequence[Rows],
    weights: np.ndarray,
    root: np.ndarray,
    model_error: np.ndarray,
    usual_force: float,
) -> np.ndarray:
    """The posterior mean of each log misfit, given the held-out residuals.

    `weights` and `root` are those of the fit with `model_error`.
    """
    frames = _without_collisions(_held_out(labels, weights, root, model_error), model_error[FORCES])
    residuals, spreads, noise, error_scale, kinds = np.hstack(frames)
    found, logs = model_error.copy(), np.linspace(-9, 4, 131)
    for kind in sorted(range(len(model_error)), key=lambda kind: kind != FORCES):
        own, usual = kinds == kind, prior_errors(found[FORCES], usual_force)[kind]
        variances = (spreads + noise)[own] + np.outer(usual * np.exp(logs), error_scale[own]) ** 2
        costs = np.sum(residuals[own] ** 2 / variances + np.log(variances), 1)
        costs += (logs / LEEWAY[kind]) ** 2
        found[kind] = usual * np.exp(np.average(logs, weights=np.exp((costs.min() - costs) / 2)))
    return found


def _without_collisions(frames: list[np.ndarray], model_error: float) -> list[np.ndarray]:
    """One pair of atoms closer than any other would set the error of all frames."""
    worst = np.array(
        [
            np.max(abs(off) / np.sqrt(spread + noise + (scale * model_error) ** 2), initial=0)
            for frame in frames
            for off, spread, noise, scale, _ in [frame[:, frame[4] == FORCES]]
        ]
    )
    limit = max(COLLISION, np.quantile(worst, 1 - MOST_COLLISIONS))
    return [frame for frame, each in zip(frames, worst, strict=True) if each <= limit]


def _held_out(
    labels: Sequence[Rows], weights: np.ndarray, root: np.ndarray, model_error: np.ndarray
) -> list[np.ndarray]:
    """For each frame (5, n): residual, the weights' variance, the label's, roughness and kind.

    A group holds frames of like density, and among those neighbours in the file, which are the
    most alike. Its rows are taken out of the posterior again, which needs no new fit.
    """
    levels = [round(np.log(rows.density + 1e-9) / SAME_DENSITY) for rows in labels]
    found = []
    for group in np.array_split(np.argsort(levels, kind="stable"), min(GROUPS, len(labels))):
        members = [labels[index] for index in group]
        scaled = np.vstack([r.matrix @ root / r.widths(model_error)[:, None] for r in members])
        residuals = np.hstack(
            [(r.values - r.matrix @ weights) / r.widths(model_error) for r in members]
        )
        left, axes = np.linalg.eigh(np.eye(root.shape[1]) - scaled.T @ scaled)
        axes /= np.sqrt(left.clip(1e-12))
        wider = root @ axes
        without = weights - wider @ (residuals @ scaled @ axes)
        for rows in members:
            spreads = np.sum((rows.matrix @ wider) ** 2, 1)
            parts = rows.values - rows.matrix @ without, spreads, rows.noise, rows.error_scale
            found.append(np.array(np.broadcast_arrays(*parts, rows.kinds)))
    return found
