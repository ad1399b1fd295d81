"""Cross-validation: a fit's error on labels that it has not seen, without the labels' noise.

A fit's own residuals understate it, since its basis can follow a few energies exactly.
"""

from collections.abc import Callable, Sequence

import numpy as np

from qmcmd.core.statistics import rms_without_noise
from qmcmd.io.hdf5 import Tree
from qmcmd.potential.training.rows import ENERGY, FORCES, PRESSURE, Rows

REPORTED = {"energy": ENERGY, "forces": FORCES, "pressure": PRESSURE}
MOST_POINTS = 1500  # of a parity plot
GROUPS = 5
SAME_DENSITY = 0.02  # of its logarithm
# The prior, which counts only while labels are few: the errors of a poor model, in units of that
# of its forces, and the widths of their logarithms. The forces' own is in units of the usual force.
USUAL_ERRORS = np.array([0.7, 0.15, 0.5, 0.8])
LEEWAY = np.array([0.35, 3, 0.4, 0.7])
COLLISION, MOST_COLLISIONS = 5, 0.2  # errors by which one force is off; their fraction


def validate(
    labels: Sequence[Rows],
    weights: np.ndarray,
    root: np.ndarray,
    sigma: np.ndarray,
    fitted_to: Callable[[int], np.ndarray] | None,
) -> Tree:
    """`held_out` errors, points for a `parity` plot, and the forces' learning `curve`.

    Each frame is left out in turn. The curve fits the first frames, and tests on all the others.
    """
    if len(labels) < 2:
        return {"labels": len(labels)}
    residuals = [left_out(rows, weights, root, sigma) for rows in labels]
    held_out, parity = {}, {}
    for name, kind in REPORTED.items():
        if len(points := _points(labels, residuals, kind)) > 1:
            held_out[name], held_out[f"{name}_error"] = _rms(points)
            joined = np.hstack(points)
            parity[name] = joined[:, :: 1 + joined.shape[1] // MOST_POINTS]
    curve = []
    if fitted_to and "forces" in held_out:
        for count in (2**power for power in range(len(labels).bit_length() - 1)):
            early, rest = fitted_to(count), labels[count:]
            points = _points(rest, [rows.values - rows.matrix @ early for rows in rest], FORCES)
            curve += [(count, *_rms(points))] if len(points) > 1 else []
        curve.append((len(labels) - 1, held_out["forces"], held_out["forces_error"]))
    return {"labels": len(labels), "held_out": held_out, "parity": parity, "curve": np.array(curve)}


def force_miss(rows: Rows, weights: np.ndarray, root: np.ndarray, sigma: np.ndarray) -> float:
    """The mean squared residual of the forces of a frame that is left out, with their noise."""
    residuals = left_out(rows, weights, root, sigma)[rows.kinds == FORCES]
    return float(np.mean(residuals**2)) if len(residuals) else np.nan


def left_out(rows: Rows, weights: np.ndarray, root: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The residuals of a fit without this frame: (1 - hat matrix)^-1 times those with it."""
    widths = rows.widths(sigma)
    scaled = rows.matrix @ root / widths[:, None]
    residuals = (rows.values - rows.matrix @ weights) / widths
    if len(scaled) <= len(root):
        return widths * np.linalg.solve(np.eye(len(scaled)) - scaled @ scaled.T, residuals)
    # By Woodbury's identity, so that a large frame needs no square of its rows.
    inner = np.linalg.solve(np.eye(len(root)) - scaled.T @ scaled, residuals @ scaled)
    return widths * (residuals + scaled @ inner)


def _points(labels: Sequence[Rows], residuals: list[np.ndarray], kind: int) -> list[np.ndarray]:
    """Label, prediction and the label's error, (3, n), for each frame that has this kind."""
    return [
        rows.units[kind] * np.array([rows.whole, rows.whole - missed, rows.noise**0.5])[:, chosen]
        for rows, missed in zip(labels, residuals, strict=True)
        if (chosen := rows.kinds == kind).any()
    ]


def _rms(points: list[np.ndarray]) -> tuple[float, float]:
    return rms_without_noise([(label - predicted, error) for label, predicted, error in points])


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
    sigma: np.ndarray,
    usual_force: float,
) -> np.ndarray:
    """The posterior mean of each log model error, given the held-out residuals.

    `weights` and `root` are those of the fit with `sigma`.
    """
    frames = _without_collisions(_held_out(labels, weights, root, sigma), sigma[FORCES])
    residuals, spreads, noise, error_scale, kinds = np.hstack(frames)
    found, logs = sigma.copy(), np.linspace(-9, 4, 131)
    for kind in sorted(range(len(sigma)), key=lambda kind: kind != FORCES):
        own, usual = kinds == kind, prior_errors(found[FORCES], usual_force)[kind]
        variances = (spreads + noise)[own] + np.outer(usual * np.exp(logs), error_scale[own]) ** 2
        costs = np.sum(residuals[own] ** 2 / variances + np.log(variances), 1)
        costs += (logs / LEEWAY[kind]) ** 2
        found[kind] = usual * np.exp(np.average(logs, weights=np.exp((costs.min() - costs) / 2)))
    return found


def _without_collisions(frames: list[np.ndarray], sigma: float) -> list[np.ndarray]:
    """One pair of atoms closer than any other would set the error of all frames."""
    worst = np.array(
        [
            np.max(abs(off) / np.sqrt(spread + noise + (scale * sigma) ** 2), initial=0)
            for frame in frames
            for off, spread, noise, scale, _ in [frame[:, frame[4] == FORCES]]
        ]
    )
    limit = max(COLLISION, np.quantile(worst, 1 - MOST_COLLISIONS))
    return [frame for frame, each in zip(frames, worst, strict=True) if each <= limit]


def _held_out(
    labels: Sequence[Rows], weights: np.ndarray, root: np.ndarray, sigma: np.ndarray
) -> list[np.ndarray]:
    """For each frame (5, n): residual, the weights' variance, the label's, roughness and kind.

    A group holds frames of like density, and among those neighbours in the file, which are the
    most alike. Its rows are taken out of the posterior again, which needs no new fit.
    """
    levels = [round(np.log(rows.density + 1e-9) / SAME_DENSITY) for rows in labels]
    found = []
    for group in np.array_split(np.argsort(levels, kind="stable"), min(GROUPS, len(labels))):
        members = [labels[index] for index in group]
        scaled = np.vstack([r.matrix @ root / r.widths(sigma)[:, None] for r in members])
        residuals = np.hstack([(r.values - r.matrix @ weights) / r.widths(sigma) for r in members])
        left, axes = np.linalg.eigh(np.eye(root.shape[1]) - scaled.T @ scaled)
        axes /= np.sqrt(left.clip(1e-12))
        wider = root @ axes
        without = weights - wider @ (residuals @ scaled @ axes)
        for rows in members:
            spreads = np.sum((rows.matrix @ wider) ** 2, 1)
            parts = rows.values - rows.matrix @ without, spreads, rows.noise, rows.error_scale
            found.append(np.array(np.broadcast_arrays(*parts, rows.kinds)))
    return found
