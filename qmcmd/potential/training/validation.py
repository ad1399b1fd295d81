"""A fit's error on labels that it has not seen, with the labels' noise taken out."""

from collections.abc import Callable, Sequence

import numpy as np

from qmcmd.core.statistics.residuals import rms_without_noise
from qmcmd.io.hdf5 import Tree
from qmcmd.potential.training.rows import ENERGY, FORCES, PRESSURE, Rows

REPORTED = {"energy": ENERGY, "forces": FORCES, "pressure": PRESSURE}
MOST_POINTS = 1500  # of a parity plot


def validate(
    labels: Sequence[Rows],
    weights: np.ndarray,
    root: np.ndarray,
    model_error: np.ndarray,
    fitted_to: Callable[[int], np.ndarray],
) -> Tree:
    """`held_out` errors, points for a `parity` plot, and the forces' learning `curve`.

    Each frame is left out in turn. The curve fits the first frames, and tests on all the others.
    """
    if len(labels) < 2:
        return {"labels": len(labels)}
    residuals = [_left_out(rows, weights, root, model_error) for rows in labels]
    held_out, parity = {}, {}
    for name, kind in REPORTED.items():
        if len(points := _points(labels, residuals, kind)) > 1:
            held_out[name], held_out[f"{name}_error"] = _rms(points)
            joined = np.hstack(points)
            parity[name] = joined[:, :: 1 + joined.shape[1] // MOST_POINTS]
    curve = []
    for count in (2**power for power in range(len(labels).bit_length() - 1)):
        early, rest = fitted_to(count), labels[count:]
        points = _points(rest, [rows.values - rows.matrix @ early for rows in rest], FORCES)
        curve += [(count, *_rms(points))] if len(points) > 1 else []
    if "forces" in held_out:
        curve.append((len(labels) - 1, held_out["forces"], held_out["forces_error"]))
    return {"labels": len(labels), "held_out": held_out, "parity": parity, "curve": np.array(curve)}


def _left_out(
    rows: Rows, weights: np.ndarray, root: np.ndarray, model_error: np.ndarray
) -> np.ndarray:
    """The residuals of a fit without this frame: (1 - hat matrix)^-1 times those with it."""
    widths = rows.widths(model_error)
    scaled = rows.matrix @ root / widths[:, None]
    residuals = (rows.values - rows.matrix @ weights) / widths
    return widths * np.linalg.solve(np.eye(len(scaled)) - scaled @ scaled.T, residuals)


def _points(labels: Sequence[Rows], residuals: list[np.ndarray], kind: int) -> list[np.ndarray]:
    """Label, prediction and the label's error, (3, n), for each frame that has this kind."""
    return [
        rows.units[kind] * np.array([rows.whole, rows.whole - missed, rows.noise**0.5])[:, chosen]
        for rows, missed in zip(labels, residuals, strict=True)
        if (chosen := rows.kinds == kind).any()
    ]


def _rms(points: list[np.ndarray]) -> tuple[float, float]:
    return rms_without_noise([(label - predicted, error) for label, predicted, error in points])
