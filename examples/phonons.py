"""Harmonic phonons of atomic hydrogen in I4_1/amd, by phonopy. Needs the extra `phonopy`."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from qmcmd import LearnedCalculator

RS, RATIO = 1.25, 2.55  # the ratio is c / a
side = (16 * np.pi / 3 / RATIO) ** (1 / 3) * RS * Bohr
sites = [(0, 0, 0), (0, 0.5, 0.25), (0.5, 0.5, 0.5), (0.5, 0, 0.75)]
crystal = PhonopyAtoms(["H"] * 4, cell=np.diag([side, side, RATIO * side]), scaled_positions=sites)

phonons = Phonopy(crystal, supercell_matrix=np.diag([6, 6, 2]), primitive_matrix="I")
phonons.generate_displacements(distance=0.005, is_plusminus=True)
calculator = LearnedCalculator("hydrogen")
phonons.forces = [
    calculator.get_forces(Atoms(cell.symbols, cell.positions, cell=cell.cell, pbc=True))
    for cell in phonons.supercells_with_displacements
]
phonons.produce_force_constants()

Path("runs").mkdir(exist_ok=True)
phonons.save("runs/phonopy_params.yaml")
phonons.run_qpoints([[0, 0, 0]])
frequencies = phonons.qpoints.frequencies[0]
print("Frequencies at Gamma, in THz:", frequencies.round(1))
