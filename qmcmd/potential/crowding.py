"""How crowded the two ends of a pair are. Stored potentials rely on it: a change is a new format.

An atom has only so much to bond with, so a pair binds less when either end has other close
neighbours. As in a bond-order potential, a pair gets the weight

    w_ij = (z_i / 1.5)^(-1/2) (z_j / 1.5)^-1
    z_i = 1/2 + sum_k exp(1 - (r_ik / bond)^2) (1 - (r_ik / cutoff)^2)^2

Through z_j an atom feels its neighbours' neighbours, which polynomials of its own surroundings
express poorly. That tells a molecule from two atoms that pass each other.
"""

import numpy as np
from scipy import sparse

from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.inputs.atoms import bond_radii
from qmcmd.potential.basis import Basis
from qmcmd.potential.neighbours import GROUP, Group

OWN_POWER, OTHER_POWER = 0.5, 1.0
EMPTY, USUAL = 0.5, 1.5  # z of a lone atom, and of one with a single bond


class Crowding:
    """Of one geometry, whose `groups` of neighbours it holds."""

    def __init__(self, basis: Basis, groups: list[Group]) -> None:
        self.groups = groups
        self._places = np.argsort(np.concatenate([group.centres for group in groups]))
        self.others = self.by_atom([group.others for group in groups])
        self.vectors = self.by_atom([group.vectors.swapaxes(0, 1) for group in groups])
        radii = bond_radii(np.array(basis.elements))
        bonds = self.by_atom([radii[group.kind] + radii[group.kinds] for group in groups])
        squares = np.einsum("mak,mak->mk", self.vectors, self.vectors)
        inside = np.maximum(1 - squares / basis.cutoff**2, 0)
        part = np.exp(1 - squares / bonds**2) * inside
        self._sums = EMPTY + np.sum(part * inside, 1)
        gradient = -2 * part * (inside / bonds**2 + 2 / basis.cutoff**2)
        self._pulls = gradient[:, None] * self.vectors  # dz_i / d vector, (M, 3, K)
        own, other = ((self._sums / USUAL) ** -power for power in (OWN_POWER, OTHER_POWER))
        # (GROUP, K) for each group
        self.weights = [np.resize(own[g.centres], GROUP)[:, None] * other[g.others] for g in groups]
        slots = np.arange(groups[0].others.size + 1)
        ones, shape = np.ones(slots[-1], np.float32), (len(own), slots[-1])
        self._onto_others = [
            sparse.csc_array((ones, g.others.ravel(), slots), shape) for g in groups
        ]

    def by_atom(self, by_group: list[np.ndarray]) -> np.ndarray:
        """Each group's (GROUP, ...) as one array (M, ...), in the order of the atoms."""
        filled = [each[: len(g.centres)] for g, each in zip(self.groups, by_group, strict=True)]
        return np.concatenate(filled)[self._places]

    def on_others(self, by_pair: list[np.ndarray]) -> np.ndarray:
        """Each group's (GROUP, K, ...), summed on the neighbours: (M, ...)."""
        summed = np.zeros((len(self._sums), *by_pair[0].shape[2:]))
        for matrix, values in zip(self._onto_others, by_pair, strict=True):
            summed += (matrix @ values.reshape(matrix.shape[1], -1)).reshape(summed.shape)
        return summed

    def rows(self, on_centres: np.ndarray, on_others: np.ndarray) -> np.ndarray:
        """Forces and dE / d strain (3 M + 6, S), from dE / d log w summed on either end (M, S)."""
        by_sum = -(OWN_POWER * on_centres + OTHER_POWER * on_others) / self._sums[:, None]
        forces = self._pulls @ by_sum.take(self.others, 0)
        forces += self._pulls.sum(-1)[..., None] * by_sum[:, None]
        virials = (self._pulls @ self.vectors.swapaxes(1, 2)).reshape(-1, 9)
        by_strain = UNIT_STRAINS.reshape(6, 9) @ virials.T @ by_sum
        return np.vstack([forces.reshape(-1, by_sum.shape[1]), by_strain])
