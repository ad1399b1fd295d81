"""What a trajectory follows between its stored frames: the atoms' first sites, and their bonds."""

import numpy as np
from ase import Atoms

from qmcmd.core import lattice
from qmcmd.core.neighbours import pairs
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import LONGEST_BOND, bond_radii
from qmcmd.settings import DynamicsSettings

CAGE = 1.5  # squared spacings of the atoms; vibrations and turning molecules stay below
LIFETIME = 75.0  # fs that a pair must last to be a molecule: ten vibrations of H2


class Sites:
    """Where the atoms of a cell began."""

    def __init__(self, start: Frame) -> None:
        assert start.cell is not None
        self._cell, self._start = start.cell, start.positions
        self._free = np.ones(start.positions.shape, bool) if start.free is None else start.free
        self._weights, self._drifts = start.masses / start.masses.sum(), self._free.all(0)
        self.volume = lattice.volume(start.cell)
        self.cage = CAGE * (self.volume / len(start.masses)) ** (2 / 3)

    def displacements(self, positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Of each free coordinate, without the cell's breathing or the centre of mass's drift."""
        moves = positions @ np.linalg.solve(cell, self._cell) - self._start
        return (moves - self._drifts * (self._weights @ moves))[self._free]

    def are_left(self, displacements: np.ndarray) -> bool:
        return bool(3 * displacements @ displacements > self.cage * len(displacements))

    def are_all_left(self, atoms: Atoms) -> bool:
        """By every element, so that no lattice bears a shear. All atoms must be free."""
        moves = self.displacements(atoms.positions, atoms.cell.array).reshape(-1, 3)
        return all(self.are_left(moves[atoms.numbers == z].ravel()) for z in set(atoms.numbers))


def lifetime_steps(settings: DynamicsSettings) -> int:
    return round(LIFETIME / settings.timestep)


def partners(atoms: Atoms) -> np.ndarray:
    """Each atom's mutual nearest neighbour within bonding range, or -1."""
    radii, count = bond_radii(atoms.numbers), len(atoms)
    found = pairs(atoms, LONGEST_BOND * 2 * radii.max())
    stretch = np.linalg.norm(found.vectors, axis=0) / (radii[found.centres] + radii[found.others])
    order = np.argsort(stretch)[: np.sum(stretch < LONGEST_BOND)]
    bonded, first = np.unique(found.centres[order], return_index=True)
    nearest = np.full(count + 1, -1, np.int32)
    nearest[bonded] = found.others[order[first]]
    return np.where(nearest[nearest[:-1]] == np.arange(count), nearest[:-1], -1)
