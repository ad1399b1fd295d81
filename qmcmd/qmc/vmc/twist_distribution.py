"""Twists dealt to groups of ranks, so that a rank solves and holds the bands of its own alone.

Between steps every rank has walkers of every twist. That layout suits any grouping, and is stored.
"""

from typing import NamedTuple

import numpy as np

from qmcmd.core.ranks import Ranks
from qmcmd.qmc.vmc.state import Walkers

IMBALANCE = 1.15  # the busiest group's load over the mean, at most


class TwistDistribution(NamedTuple):
    world: Ranks
    group: Ranks  # of the same size as all others
    owners: np.ndarray  # (T,): the group of each twist

    @classmethod
    def of(cls, loads: np.ndarray, world: Ranks) -> "TwistDistribution":
        """As many groups as can have about equal parts of the twists' `loads` (T,)."""
        for groups in range(min(world.size, len(loads)), 1, -1):
            if world.size % groups:
                continue
            owners, totals = np.zeros(len(loads), int), np.zeros(groups)
            for twist in np.argsort(-loads, kind="stable"):
                owners[twist] = totals.argmin()
                totals[owners[twist]] += loads[twist]
            if totals.max() <= IMBALANCE * totals.mean():
                return cls(world, world.split(groups)[1], owners)
        return cls(world, world, np.zeros(len(loads), int))

    @property
    def groups(self) -> int:
        return self.world.size // self.group.size

    @property
    def own(self) -> np.ndarray:
        """The twists of this rank's group."""
        return np.flatnonzero(self.owners == self.world.rank // self.group.size)

    def collected(self, walkers: Walkers) -> Walkers:
        """At the own twists, with the walkers that the other groups had there."""
        electrons = np.stack(walkers.electrons)
        parts = self._exchanged([electrons[self.owners == group] for group in range(self.groups)])
        return Walkers(tuple(np.concatenate(parts, axis=1)), walkers.step)

    def returned(self, walkers: Walkers) -> Walkers:
        """The inverse of `collected`, with the groups' mean step."""
        parts = self._exchanged(np.split(np.stack(walkers.electrons), self.groups, axis=1))
        electrons = np.concatenate(parts)[np.argsort(np.argsort(self.owners, kind="stable"))]
        return Walkers(tuple(electrons), float(self.world.mean([walkers.step])))

    def _exchanged(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        """Among the ranks that have the same place in their groups."""
        if self.groups == 1:
            return parts
        alike = slice(self.group.rank, None, self.group.size)
        sent: list = [None] * self.world.size
        sent[alike] = parts
        return self.world.exchange(sent)[alike]
