"""Size-corrected hydrogen with the shipped model as it is, in Ha per atom and GPa."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, GPa, Hartree

from qmcmd import QMCCalculator
from qmcmd.core.estimate import Estimate

pytestmark = pytest.mark.validation
DISORDERED = Path(__file__).parents[2] / "benchmarks" / "cells" / "h16_disordered.xyz"


def at_density(atoms, rs):
    scale = (4 * np.pi / 3 * len(atoms) / atoms.get_volume()) ** (1 / 3) * rs * Bohr
    atoms.set_cell(atoms.cell * scale, scale_atoms=True)
    return atoms


def corrected(atoms, samples):
    """Energy and pressure, and the forces in eV/Å."""
    with QMCCalculator(bulk=True, samples=samples, optimization_steps=0, ranks=2) as atoms.calc:
        energy = Estimate(atoms.get_potential_energy(), atoms.calc.errors["energy"])
        energy, pressure = energy.scaled(1 / Hartree / len(atoms)), -atoms.get_stress()[:3].mean()
        print(f"{len(atoms)} atoms: {energy}, {pressure / GPa:.1f} GPa")
        return np.array([energy.mean, pressure / GPa]), atoms.get_forces()


def test_bcc_is_the_same_in_three_cells():
    crystal = at_density(bulk("H", "bcc", a=1, cubic=True), 1.31)
    small, middle, large = (corrected(crystal * n, 2 ** (17 - n))[0] for n in (2, 3, 4))
    assert np.all(np.abs(small - middle) < [3e-3, 8])
    assert np.all(np.abs(middle - large) < [1e-3, 3])


def test_a_disordered_cell_is_the_same_as_its_repeat():
    atoms = ase.io.read(DISORDERED)
    (one, forces), (four, more) = corrected(atoms, 131_072), corrected(atoms * (2, 2, 1), 65_536)
    difference = np.sqrt(np.mean((more.reshape(4, 16, 3).mean(0) - forces) ** 2))
    print(f"the forces differ by {difference:.3f} eV/Å")
    assert np.all(np.abs(one - four) < [4e-3, 12])
    assert difference < 0.2


def test_a_molecular_crystal_is_the_same_as_its_repeat():
    centres = at_density(bulk("H", "fcc", a=1, cubic=True), 1.9 * 2 ** (1 / 3))
    bonds = np.array([(1, 1, 1), (1, -1, -1), (-1, -1, 1), (-1, 1, -1)]) * 0.7 * Bohr / 3**0.5
    ends = np.vstack([centres.positions + bonds, centres.positions - bonds])
    atoms = Atoms("H8", ends, cell=centres.cell, pbc=True)
    one, eight = corrected(atoms, 65_536)[0], corrected(atoms * 2, 8192)[0]
    assert np.all(np.abs(one - eight) < [4e-3, 12])


def test_i41amd_against_diffusion_monte_carlo():
    """A fit to the size-corrected values in Y. Yang's thesis."""
    sites = [(0, 0, 0), (0, 0.5, 0.25), (0.5, 0.5, 0.5), (0.5, 0, 0.75)]
    crystal = at_density(Atoms("H4", scaled_positions=sites, cell=[1, 1, 2.55], pbc=True), 1.25)
    assert np.all(np.abs(corrected(crystal * (3, 3, 2), 8192)[0] - [-0.5011, 429]) < [2.5e-3, 15])
