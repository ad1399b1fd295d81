"""Signs that an error bar cannot be trusted."""

from typing import Any

import numpy as np

from qmcmd.core.kernels.placement import namespace, where_the_data_is
from qmcmd.core.ranks import Ranks

FEW = 5
ENOUGH_SAMPLES = 1000


class Tails:
    """The fraction of each component's variance that its FEW largest samples carry."""

    def __init__(self) -> None:
        self._largest: np.ndarray | None = None
        self._total: np.ndarray | float = 0.0
        self._count = 0

    def add(self, deviations: np.ndarray) -> None:
        """Deviations (W, components) from the mean."""
        if self._largest is None:
            self._largest = np.zeros((FEW, deviations.shape[1]))
            self._total = self._largest.sum(0)
        self._total, self._largest = _with_squares(self._total, self._largest, deviations)
        self._count += len(deviations)

    def fractions(self, ranks: Ranks, others: np.ndarray | float = 0.0) -> np.ndarray:
        """Of the mean's variance with `others` added; zero where the samples are too few."""
        count = float(ranks.sum(self._count))
        total = ranks.sum(self._total) + others * count**2
        return (count >= ENOUGH_SAMPLES) * _largest_sum(self._largest, ranks) / (total + 1e-20)


def walker_fractions(values: np.ndarray, ranks: Ranks) -> np.ndarray:
    """The same for the FEW furthest walkers, of their final values (W, components)."""
    squares = (values - ranks.mean(values)) ** 2
    return _largest_sum(squares, ranks) / (ranks.sum(squares.sum(0)) + 1e-300)


def _largest_sum(squares: Any, ranks: Ranks) -> np.ndarray:
    own = np.sort(np.asarray(squares), axis=0)[-FEW:]
    return np.sort(np.vstack(ranks.gather(own)), axis=0)[-FEW:].sum(0)


@where_the_data_is()
def _with_squares(total: np.ndarray, largest: np.ndarray, deviations: np.ndarray) -> tuple:
    squares, xp = deviations**2, namespace(deviations)
    pool = xp.vstack([largest, squares])
    return total + squares.sum(0), xp.partition(pool, len(pool) - FEW, axis=0)[-FEW:]


@where_the_data_is()
def _with_time(total: np.ndarray, timed: np.ndarray, time: int, *values: np.ndarray) -> tuple:
    stacked = namespace(values).stack(values)
    return total + stacked, timed + time * stacked


class Drift:
    """Each walker's linear trend in time."""

    def __init__(self) -> None:
        self._sum: Any = 0.0
        self._timed: Any = 0.0
        self._count = 0

    def add(self, values: np.ndarray, weights: np.ndarray) -> None:
        """`values` (W,) are already times their `weights`."""
        if not self._count:
            self._sum = self._timed = np.zeros((2, len(values)))
        self._sum, self._timed = _with_time(self._sum, self._timed, self._count, values, weights)
        self._count += 1

    def trends(self) -> np.ndarray:
        """(W,) values whose mean is zero in equilibrium."""
        values, weights = np.asarray(self._timed) - (self._count - 1) / 2 * np.asarray(self._sum)
        return np.asarray(values - weights * np.divide(*np.asarray(self._sum).sum(1)))
