"""A wave function's bands as a model of forces, for any cell of its elements.

Their free energy, with one Fermi level over a grid of twists, holds the electrons' multiple
scattering and lacks the rest. `potential/training/teacher.py` fits that rest.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from qmcmd.core import lattice, units
from qmcmd.core.system import System
from qmcmd.io.hdf5 import Tree
from qmcmd.qmc.engine import transfer
from qmcmd.qmc.finite_size.band_energy import BandModel, smeared
from qmcmd.qmc.vmc.twists import distinct, even_grid
from qmcmd.qmc.wavefunction.build import FADED
from qmcmd.qmc.wavefunction.orbitals.augmented import bloch_orbitals
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals
from qmcmd.qmc.wavefunction.orbitals.plane_wave_basis import waves_within

SMEARING = 0.025  # Ha
SPARE_BANDS = 1.35, 6  # times the occupied ones, and more
MARGIN, WASTE = 1.02, 1.4  # of a new basis's radius; of the size of one that is used again


class BandForces:
    """The plane waves per electron are those of a usual one of the `structures`.

    The wave function's own cutoff has kinks in the volume, at which the pressure would jump.
    """

    def __init__(self, model: Tree, structures: Sequence[Atoms]) -> None:
        self._model, self._waves_per_electron = model, 0.0
        self._known: list[BlochOrbitals] = []  # each has kernels of its own
        found = []
        for system, cell in map(self._system, structures):
            radius = self._bare(system).largest_wave(size := lattice.volume(cell))
            found.append(float(radius) ** 3 * size / (6 * np.pi**2 * system.electrons))
        self._waves_per_electron = float(np.median(found))

    def waves(self, atoms: Atoms) -> float:
        return self._bare(self._system(atoms)[0]).waves

    def row(self, atoms: Atoms, span: float) -> np.ndarray:
        """The energy, the 3 M forces and dE / d strain, in eV and Å.

        The grid has at least `span` twists times electrons.
        """
        order = np.argsort(atoms.numbers, kind="stable")  # so that any order has the same kernels
        system, cell = self._system(atoms[order])
        points = lattice.monkhorst_pack(even_grid(cell, span / system.electrons))
        twists, weights = distinct(points, system, None, False)
        orbitals = self._orbitals(system, cell, twists)
        fits = transfer.restricted({"model": self._model}, system)["parameters"]["orbitals"][
            "bands"
        ]
        bands = BandModel(orbitals, fits, system.positions, cell)

        filled = sum(ion.valence for ion in system.ions) / 2
        kept = min(math.ceil(SPARE_BANDS[0] * filled + SPARE_BANDS[1]), len(orbitals.miller))
        levels, states = zip(*bands.lowest(kept, twists, 0), strict=True)
        energy, occupations = smeared(np.array(levels), weights, filled, SMEARING)
        (gradient,) = bands.gradient(twists, 0, list(states), occupations[None])
        forces = -gradient[:-6].reshape(-1, 3)[np.argsort(order)] / units.LENGTH
        return 2 * units.ENERGY * np.r_[energy, forces.ravel(), gradient[-6:]]

    def _system(self, atoms: Atoms) -> tuple[System, np.ndarray]:
        """With its reduced cell."""
        cell, text = atoms.cell.array / units.LENGTH, self._model["pseudopotentials"]
        cell = lattice.reduction(cell) @ cell
        return System(
            atoms.numbers, atoms.positions / units.LENGTH, cell, None, (0, 0, 0), text
        ), cell

    def _bare(self, system: System) -> BlochOrbitals:
        """Without a basis. Both spins have the same levels."""
        form, cutoff = bloch_orbitals(system.ions), self._model["network"]["plane_wave_cutoff"]
        waves = self._waves_per_electron * system.electrons
        return form(system.ions, system.spins, (), cutoff, (1, 1, 1), True, True, waves=waves)

    def _orbitals(self, system: System, cell: np.ndarray, twists: np.ndarray) -> BlochOrbitals:
        bare = self._bare(system)
        radius, bands = float(bare.largest_wave(lattice.volume(cell))), max(system.spins)
        needed = set(waves_within(cell, FADED * radius, twists, bands))
        for known in self._known:
            is_lean = known.ions == bare.ions and len(known.miller) < WASTE * len(needed)
            if is_lean and needed <= set(known.miller):
                return known
        miller = waves_within(cell, MARGIN * radius, twists, bands)
        self._known.append(dataclasses.replace(bare, miller=miller))
        return self._known[-1]
