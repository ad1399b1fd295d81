"""The space group of a periodic cell, and what it leaves of forces and stress."""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np
import spglib
from scipy.spatial import KDTree

from qmcmd.core import lattice
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.core.system import System

TOLERANCE = 1e-4  # bohr: above a file's rounding, and below any step of a finite difference


class Symmetry(NamedTuple):
    """Operations x -> R x + t on the fractional coordinates of `system`."""

    system: System
    rotations: np.ndarray  # (n, 3, 3)
    translations: np.ndarray  # (n, 3)

    @classmethod
    def of(cls, system: System) -> "Symmetry":
        assert system.cell is not None
        crystal = system.cell, system.positions @ np.linalg.inv(system.cell), system.numbers
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(spglib.SpglibError):
            if found := spglib.get_symmetry(crystal, TOLERANCE):  # type: ignore[arg-type]
                return cls(system, found["rotations"], found["translations"])
        return cls(system, np.eye(3)[None], np.zeros((1, 3)))

    def projector(self) -> np.ndarray:
        """(p, p): the mean over all operations of dE/dp, for the nuclei and the six strains."""
        cell, atoms = self.system.cell, np.arange(len(self.system.numbers))
        assert cell is not None
        fractions = self.system.positions @ np.linalg.inv(cell)
        sites = KDTree((fractions % 1 + lattice.NEARBY[:, None]).reshape(-1, 3) @ cell)
        forces, strains = np.zeros((len(atoms), 3, len(atoms), 3)), np.zeros((6, 6))
        tensors = UNIT_STRAINS / np.sum(UNIT_STRAINS**2, axis=(1, 2), keepdims=True)
        for rotation, translation in zip(self.rotations, self.translations, strict=True):
            images = sites.query((fractions @ rotation.T + translation) % 1 @ cell)[1] % len(atoms)
            turn = np.linalg.solve(cell, rotation.T @ cell)  # acts on rows
            forces[atoms, :, images] += turn
            strains += np.tensordot(turn.T @ tensors @ turn, UNIT_STRAINS, ((1, 2), (1, 2)))
        projector = np.pad(forces.reshape(fractions.size, -1), (0, 6))
        projector[-6:, -6:] = strains
        projector /= len(self.rotations)
        return np.where(np.abs(projector) < 1e-9, 0, projector)  # so that zeros are exact
