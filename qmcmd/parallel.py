"""Collective operations over ranks. This base class is the single rank, and needs no MPI."""

from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Ranks:
    rank = 0
    size = 1

    def sum(self, array: Any) -> np.ndarray:
        """The elementwise sum over ranks, on every rank."""
        return np.asarray(array)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value]

    def broadcast(self, value: T) -> T:
        """The first rank's value."""
        return value

    def rest(self) -> None:
        """Wait for the other ranks without using a core."""

    def mean(self, values: Any) -> Any:
        """The mean over the leading axis, which every rank holds an equal part of."""
        return self.sum(np.mean(values, axis=0)) / self.size

    def mean_and_error(self, values: Any) -> tuple[Any, Any]:
        """The mean and its standard error, for independent values along the leading axis."""
        mean = self.mean(values)
        return mean, np.sqrt(self.mean((values - mean) ** 2) / (len(values) * self.size - 1))

    def random(self, seed: int, *purpose: int) -> np.random.Generator:
        """A stream that no other rank, and no other purpose, shares."""
        key = (self.size, self.rank, *purpose)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
