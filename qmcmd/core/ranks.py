"""Collective operations over ranks. This base class is the single rank, and needs no MPI."""

from typing import Any, TypeVar

import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.core.gpus import given_gpu

T = TypeVar("T")


class Ranks:
    rank = 0
    size = 1
    on_node = 0  # its place among the ranks of its node
    in_world: tuple[int, int] | None = None  # a group's member's size and rank before any split

    @property
    def gpu(self) -> str | None:
        return given_gpu(self.on_node)

    def sum(self, array: Any) -> np.ndarray:
        """The elementwise sum over ranks, on every rank."""
        return np.asarray(array)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value]

    def broadcast(self, value: T) -> T:
        """The first rank's value."""
        return value

    def exchange(self, values: list[T]) -> list[T]:
        """Send each rank its own of the `values`, and return what each has sent here."""
        return values

    def rest(self) -> None:
        """Wait for the other ranks without using a core."""

    def split(self, groups: int) -> tuple[int, "Ranks"]:
        """This rank's group, and the ranks in it. Groups are of neighbours, and none is empty."""
        return 0, self

    def count(self, values: Any) -> int:
        """The length of the leading axis, which the ranks share out in any way."""
        return int(self.sum(len(values)))

    def mean(self, values: Any) -> Any:
        return self.sum(np.mean(values, axis=0) * (len(values) / self.count(values)))[()]

    def mean_and_error(self, values: Any) -> Estimate:
        """Of independent values along the leading axis."""
        mean = self.mean(values)
        return Estimate(mean, np.sqrt(self.mean((values - mean) ** 2) / (self.count(values) - 1)))

    def random(self, seed: int, *purpose: int) -> np.random.Generator:
        """A stream that no other rank, and no other purpose, shares."""
        key = (*(self.in_world or (self.size, self.rank)), *purpose)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
