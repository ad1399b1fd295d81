"""Self-diffusion of the free atoms, by Einstein's relation D = d<|r(t) - r(0)|^2>/dt / 6."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qmcmd.core import lattice
from qmcmd.core.estimate import Estimate
from qmcmd.core.statistics import standard_error
from qmcmd.dynamics.tracking import Sites
from qmcmd.io.frame import Frame

MOST_FRAMES, MOST_COORDINATES = 4096, 1024
PARTS = 8  # of a run, which give the errors of the curve
FEWEST_WINDOWS = 12  # of the lags that give the slope
# When the lag doubles, free flight gives 4 times the square, diffusion 2, and bound motion 1.
BALLISTIC, BOUND = 2.3, 0.75  # that factor, and the fraction of linear growth over two doublings


class Paths:
    """Evenly spaced frames and coordinates of a run, so many at most as to bound the memory."""

    def __init__(self, start: Frame, frames: Sequence[Frame], interval: float) -> None:
        """`interval` is that of the `frames`, in fs."""
        sites, stride = Sites(start), 1 + len(frames) // MOST_FRAMES
        rows, volumes, have_left = [], [], []
        for frame in frames[::stride]:
            assert frame.cell is not None
            moves = sites.displacements(frame.positions, frame.cell)
            # This stride is no multiple of 3, so it takes each axis in turn.
            rows.append(moves[:: 1 + 3 * math.ceil((len(moves) / MOST_COORDINATES - 1) / 3)].copy())
            volumes.append(lattice.volume(frame.cell))
            have_left.append(sites.are_left(moves))
        scale = np.cbrt(np.mean(volumes) / sites.volume)
        self._paths, self._cage = scale * np.array(rows), scale**2 * sites.cage
        self._areas = (np.array(volumes) / np.mean(volumes)) ** (2 / 3)
        self.interval = stride * interval
        # The first frame from which the atoms stay away from their first sites.
        self._away = len(rows) - np.argmin([*have_left[::-1], False])

    def mean_square_displacement(self) -> dict[str, Any]:
        """`value` (Å^2) against `time` (fs)."""
        length = len(self._paths) // PARTS
        parts = self._paths[: length * PARTS].reshape(PARTS, length, -1)
        lags = np.unique(np.linspace(0, max(length // 2, 1), 33).round().astype(int))
        mean, error = Estimate.of(np.array([[_squares(p, n).mean() for n in lags] for p in parts]))
        time = (self.interval * lags).tolist()
        return {"time": time, "value": mean.tolist(), "value_error": error.tolist()}

    def diffusion(self) -> Estimate | None:
        """In Å^2 / fs, from the lag at which the atoms have left their cages to twice that.

        None unless the motion is diffusive there and beyond, in many such windows.
        """
        paths, lag = self._paths[self._away :], 1
        while 2 * lag * FEWEST_WINDOWS <= len(paths):
            near = _squares(paths, lag)
            if near.mean() > self._cage:
                far = _squares(paths, 2 * lag)
                if far.mean() < BALLISTIC * near.mean():
                    growth = far - near[lag // 2 :][: len(far)]
                    if _squares(paths, 8 * lag).mean() - far.mean() < BOUND * 6 * growth.mean():
                        return None
                    growth *= self._areas[self._away + lag :][: len(far)]  # for the volume's noise
                    found = Estimate(growth.mean(), standard_error(growth))
                    return found.scaled(1 / (6 * lag * self.interval))
            lag = math.ceil(1.2 * lag)
        return None


def _squares(paths: np.ndarray, lag: int) -> np.ndarray:
    """The mean square displacement from each frame."""
    moves = paths[lag:] - paths[: len(paths) - lag]
    return 3 * np.einsum("tc,tc->t", moves, moves) / max(paths.shape[1], 1)
