"""A mean that never travels without its error."""

from typing import Any, NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A float or an array, with one standard error of the same shape."""

    mean: Any
    error: Any

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        """From independent values along the leading axis."""
        return cls(values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values)))

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.mean * factor, self.error * abs(factor))

    def __str__(self) -> str:
        """A scalar as -1.1745(12), with two digits of error. Rounding is no error."""
        if np.ndim(self.mean) or not self.error < np.inf:
            return f"{self.mean} +- {self.error}"
        if self.error < 1e-11 * max(abs(self.mean), 1):
            return f"{round(float(self.mean), 9) + 0.0:.6g}"
        digits = max(0, 1 - int(np.floor(np.log10(self.error))))
        return f"{self.mean:.{digits}f}({self.error * 10**digits:.0f})"
