"""How crowded the two ends of a pair are. Stored potentials rely on it: a change is a new format.

An atom has only so much to bond with, so a pair binds less when either end has other close
neighbours. As in a bond-order potential, a pair gets the weight

    w_ij = (z_i / 1.5)^(-1/2) (z_j / 1.5)^-1
    z_i = 1/2 + sum_k exp(1 - (r_ik / bond)^2) (1 - (r_ik / cutoff)^2)^2

Through z_j an atom feels its neighbours' neighbours, which polynomials of its own surroundings
express poorly. That tells a molecule from two atoms that pass each other.
"""

import numpy as np

from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.inputs.atoms import bond_radii
from qmcmd.potential.basis import Basis
from qmcmd.potential.neighbours import GROUP, Group

OWN_POWER, OTHER_POWER = 0.5, 1.0
EMPTY, USUAL = 0.5, 1.5  # z of a lone atom, and of one with a single bond


class Crowding:
    """Of one geometry, whose `groups` of neighbours it holds."""

    def __init__(self, basis: Basis, groups: list[Group]) -> None:
        self.groups, self._gradients = groups, []
        self._sums = np.empty(sum(len(group.centres) for group in groups))
        radii = bond_radii(np.array(basis.elements))
        for group in groups:
            size = len(group.centres)
            vectors, bonds = group.vectors[:, :size], radii[group.kind] + radii[group.kinds[:size]]
            squares = np.einsum("amk,amk->mk", vectors, vectors)
            inside = np.maximum(1 - squares / basis.cutoff**2, 0)
            part = np.exp(1 - squares / bonds**2) * inside
            self._sums[group.centres] = EMPTY + np.sum(part * inside, 1)
            self._gradients.append(-2 * part * (inside / bonds**2 + 2 / basis.cutoff**2))
        own, other = ((self._sums / USUAL) ** -power for power in (OWN_POWER, OTHER_POWER))
        # (GROUP, K) for each group
        self.weights = [np.resize(own[g.centres], GROUP)[:, None] * other[g.others] for g in groups]

    def rows(self, by_log_weight: list[np.ndarray]) -> np.ndarray:
        """Forces and dE / d strain (S, 3 M + 6), from each group's dE / d log w (S, GROUP, K)."""
        sets, count = len(by_log_weight[0]), len(self._sums)
        by_sum = np.zeros((sets, count))
        for group, slopes in zip(self.groups, by_log_weight, strict=True):
            by_sum[:, group.centres] -= OWN_POWER * slopes.sum(-1)[:, : len(group.centres)]
            for row, each in zip(by_sum, slopes, strict=True):
                row -= OTHER_POWER * np.bincount(group.others.ravel(), each.ravel(), count)
        by_sum /= self._sums
        forces, virial = np.empty((sets, count, 3)), np.zeros((sets, 9))
        for group, gradient in zip(self.groups, self._gradients, strict=True):
            vectors = group.vectors[:, : len(gradient)].transpose(1, 2, 0)
            pulls, own = gradient[..., None] * vectors, by_sum[:, group.centres]
            both = own[..., None] + by_sum[:, group.others[: len(gradient)]]
            forces[:, group.centres] = (both.swapaxes(0, 1) @ pulls).swapaxes(0, 1)
            virial += own @ (pulls.swapaxes(1, 2) @ vectors).reshape(-1, 9)
        return np.hstack([forces.reshape(sets, -1), virial @ UNIT_STRAINS.reshape(6, 9).T])
