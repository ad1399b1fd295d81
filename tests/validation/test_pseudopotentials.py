"""Pseudopotentials against published values, in Ha and bohr. docs/validation.md has the sources."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Ha
from systems import DATA

from qmcmd import QMCCalculator
from qmcmd.core.estimate import Estimate

pytestmark = pytest.mark.validation


def computed(atoms, **settings):
    atoms.calc = QMCCalculator(**{"pseudopotentials": "ccecp", "bulk": False, **settings})
    energy = Estimate(atoms.get_potential_energy() / Ha, atoms.calc.errors["energy"] / Ha)
    steps = atoms.calc._run.frames[-1].optimization_steps
    print(f"\n{atoms.symbols}: {energy} Ha after {steps} steps")
    return energy


def water(bond):
    x, y = bond * np.sin(np.radians(52.26)), bond * np.cos(np.radians(52.26))
    return Atoms("OH2", Bohr * np.array([[0, 0, 0], [x, y, 0], [-x, y, 0]]))


def dimer(symbols, bond):
    return Atoms(symbols, [[0, 0, 0], [0, 0, bond * Bohr]])


@pytest.mark.parametrize(
    ("symbol", "exact", "diffusion"),
    [
        ("Be", -1.0102390, -1.0089),
        ("C", -5.4175, -5.4052),
        ("O", -15.8844, -15.8696),
        ("Si", -3.76207, -3.7601),
    ],
)
def test_atoms(symbol, exact, diffusion):
    energy, error = computed(Atoms(symbol))
    assert exact - 3 * error < energy < diffusion + 0.005


def test_hydrogen_that_a_file_lacks_is_exact():
    energy, error = computed(dimer("H2", 1.401), pseudopotentials=str(DATA / "diffuse_tail.nw"))
    assert -1.174476 - 3 * error < energy < -1.174476 + 0.0005


@pytest.mark.parametrize(
    ("atoms", "highest", "expected", "samples"),
    [
        (water(1.8089), -17.235, -0.0002, 2**19),
        (water(2.0), 0, 0.1450, 2**17),
        (dimer("N2", 2.25), 0, 0.1877, 2**19),
        (dimer("ClH", 2.65), 0, 0.0573, 2**17),
    ],
    ids=["water", "stretched", "nitrogen", "chloride"],
)
def test_molecules(atoms, highest, expected, samples):
    energy = computed(atoms, samples=samples)
    along = atoms.positions / np.linalg.norm(atoms.positions[1]) * Bohr / Ha
    variance = along.ravel() @ atoms.calc.force_covariance @ along.ravel()
    slope = Estimate(-np.sum(along * atoms.get_forces()), np.sqrt(variance))
    print(f"dE/dr = {slope} Ha/bohr")
    assert energy.mean < highest
    assert abs(slope.mean - expected) < 0.005


@pytest.mark.parametrize(
    ("atoms", "potential", "highest"),
    [
        (bulk("Si", a=5.381), "ccecp", -7.37),
        (bulk("C", a=6.7463223 * Bohr), str(DATA / "bfd_carbon.nw"), -10.52),
    ],
    ids=["silicon", "diamond"],
)
def test_two_atoms_at_gamma(atoms, potential, highest):
    energy = computed(atoms, pseudopotentials=potential, optimization_steps=150, samples=16_384)
    assert energy.mean + energy.error < highest


@pytest.mark.parametrize(
    ("crystal", "settings", "expected", "within"),
    [
        (("Si", "diamond"), {"twists": (2, 2, 2), "opposite_twist": True}, 5.30, 0.03),
        (("LiH", "rocksalt"), {"bulk": True}, 3.979, 0.05),
    ],
    ids=["silicon", "hydride"],
)
def test_lattice_constants(crystal, settings, expected, within):
    """Where the line through two pressures crosses zero."""
    sides, pressures = expected * np.array([0.985, 1.015]), []
    atoms = bulk(*crystal, a=sides[0])
    computed(atoms, optimization_steps=150, samples=16_384, **settings)
    for side in sides:
        atoms.set_cell(bulk(*crystal, a=side).cell, scale_atoms=True)
        atoms.get_stress()
        pressures.append(atoms.calc._run.frames[-1].estimates["pressure"])
    (first, second), errors = np.transpose(pressures)
    slope = np.diff(sides)[0] / (first - second)
    error = abs(slope) * np.hypot(*errors * [second, first]) / abs(first - second)
    constant = Estimate(sides[0] + first * slope, error)
    print(f"pressures {pressures[0]} and {pressures[1]} GPa: a0 = {constant} Å")
    assert abs(constant.mean - expected) < within
