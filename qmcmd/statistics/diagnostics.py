"""Signs that an error bar cannot be trusted."""

import numpy as np

from qmcmd.parallel.ranks import Ranks

FEW = 5
ENOUGH_SAMPLES = 1000


class Tails:
    """The share of each component's variance that its FEW largest samples carry."""

    def __init__(self) -> None:
        self._largest: np.ndarray | None = None
        self._total: np.ndarray | float = 0.0
        self._count = 0

    def add(self, deviations: np.ndarray) -> None:
        """Deviations (W, components) from the mean."""
        squares = deviations**2
        self._total = self._total + squares.sum(0)
        self._count += len(squares)
        before = np.zeros((FEW, squares.shape[1])) if self._largest is None else self._largest
        pool = np.vstack([before, squares])
        self._largest = np.partition(pool, -FEW, axis=0)[-FEW:]

    def shares(self, ranks: Ranks, others: np.ndarray | float = 0.0) -> np.ndarray:
        """Of the mean's variance with `others` added; zero where the samples are too few."""
        largest = np.sort(np.vstack(ranks.gather(self._largest)), axis=0)[-FEW:].sum(0)  # type: ignore[arg-type]
        count = float(ranks.sum(self._count))
        total = ranks.sum(self._total) + others * count**2
        return (count >= ENOUGH_SAMPLES) * largest / (total + 1e-20)


class Drift:
    """Each walker's linear trend in time."""

    def __init__(self) -> None:
        self._sum: np.ndarray | float = 0.0
        self._weighted: np.ndarray | float = 0.0
        self._count = 0

    def add(self, values: np.ndarray) -> None:
        self._sum = self._sum + values
        self._weighted = self._weighted + self._count * values
        self._count += 1

    def trends(self) -> np.ndarray:
        """(W,) values whose mean is zero in equilibrium."""
        return np.asarray(self._weighted - (self._count - 1) / 2 * self._sum)
