"""Size-corrected hydrogen with the shipped model as it is, in Ha per atom and GPa."""

from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, GPa, Hartree
from systems import DATA, assert_within, root_of_mean

from qmcmd import QMCCalculator
from qmcmd.core.estimate import Estimate

pytestmark = pytest.mark.validation
ROOT = Path(__file__).parents[2]
DISORDERED = ROOT / "benchmarks" / "cells" / "h16_disordered.xyz"


class Corrected(NamedTuple):
    values: Estimate  # energy and pressure
    correction: np.ndarray  # their parts beyond the twists alone
    forces: Estimate  # eV/Å


def at_density(atoms, rs):
    scale = (4 * np.pi / 3 * len(atoms) / atoms.get_volume()) ** (1 / 3) * rs * Bohr
    atoms.set_cell(atoms.cell * scale, scale_atoms=True)
    return atoms


def corrected(atoms, samples):
    # Shrinkage would bias the forces of a large cell, which gets few samples.
    settings = {"samples": samples, "optimization_steps": 0, "estimators": {"shrinkage": False}}
    with QMCCalculator(bulk=True, ranks=2, **settings) as atoms.calc:
        forces = Estimate(atoms.get_forces(), atoms.calc.errors["forces"])
        found, parts = atoms.calc._run.frames[-1].estimates, atoms.calc.size_correction
    names, factors = ("energy", "pressure"), np.array([1 / Hartree / len(atoms), 1])
    values = Estimate(*np.transpose([found[name] for name in names])).scaled(factors)
    correction = factors * [
        sum(parts[part][name] for part in ("one_body", "potential", "kinetic")) for name in names
    ]
    energy, pressure = map(Estimate, *values)
    print(f"{len(atoms)} atoms: {energy}, {pressure} GPa; twists alone {values.mean - correction}")
    return Corrected(values, correction, forces)


def apart(first, second):
    return np.abs(first.values.mean - second.values.mean)


def force_differences(small, repeat):
    """Of a cell's atoms from the mean of their images in its repeat."""
    means, errors = np.reshape(repeat.forces, (2, -1, *small.forces.mean.shape))
    variances = small.forces.error**2 + np.mean(errors**2, axis=0) / len(errors)
    return Estimate(small.forces.mean - means.mean(0), np.sqrt(variances))


def rms_beyond_noise(differences):
    rms = root_of_mean(np.ravel(differences.mean**2 - differences.error**2))
    print(f"forces differ by {rms} eV/Å, beyond a noise of {np.mean(differences.error**2) ** 0.5}")
    return rms


def i41amd(rs):
    sites = [(0, 0, 0), (0, 0.5, 0.25), (0.5, 0.5, 0.5), (0.5, 0, 0.75)]
    return at_density(Atoms("H4", scaled_positions=sites, cell=[1, 1, 2.55], pbc=True), rs)


def test_bcc_is_the_same_in_three_cells():
    crystal = at_density(bulk("H", "bcc", a=1, cubic=True), 1.31)
    small, middle, large = (corrected(crystal * n, 2 ** (17 - n)) for n in (2, 3, 4))
    assert np.all(apart(small, middle) < [3e-3, 8])
    assert np.all(apart(middle, large) < [1e-3, 3])


def test_a_disordered_cell_is_the_same_as_its_repeat():
    atoms = ase.io.read(DISORDERED)
    one, four = corrected(atoms, 131_072), corrected(atoms * (2, 2, 1), 65_536)
    differences = force_differences(one, four)
    rms_beyond_noise(differences)
    assert np.all(apart(one, four) < [4e-3, 12])
    assert np.sqrt(np.mean(differences.mean**2)) < 0.2


def test_a_molecular_crystal_is_the_same_as_its_repeat():
    centres = at_density(bulk("H", "fcc", a=1, cubic=True), 1.9 * 2 ** (1 / 3))
    bonds = np.array([(1, 1, 1), (1, -1, -1), (-1, -1, 1), (-1, 1, -1)]) * 0.7 * Bohr / 3**0.5
    ends = np.vstack([centres.positions + bonds, centres.positions - bonds])
    atoms = Atoms("H8", ends, cell=centres.cell, pbc=True)
    one, eight = corrected(atoms, 65_536), corrected(atoms * 2, 8192)
    assert np.all(apart(one, eight) < [4e-3, 12])
    assert rms_beyond_noise(force_differences(one, eight)).mean < 0.1


def test_molecular_liquids_lose_most_of_their_size_error():
    differences, pulls = [], []
    for atoms in ase.io.read(DATA / "molecular_liquids.extxyz", ":"):
        at_density(atoms, 1.62)
        one, four = corrected(atoms, 16_384), corrected(atoms * (2, 2, 1), 4096)
        after = one.values.mean - four.values.mean
        assert abs(after[0]) < abs(after - one.correction + four.correction)[0] / 2
        differences.append(force_differences(one, four))
        for first in range(0, len(atoms), 2):
            bond = atoms.get_distance(first, first + 1, mic=True, vector=True)
            if (length := np.linalg.norm(bond)) < 1:
                ends = differences[-1].mean[first : first + 2]
                pulls.append((ends[0] - ends[1]) @ bond / length / 2)
    rms_beyond_noise(Estimate(*np.concatenate(differences, axis=1)))
    print(f"along {len(pulls)} bonds the small cell pulls more by {Estimate.of(np.array(pulls))}")


def test_i41amd_against_diffusion_monte_carlo():
    """A fit to the size-corrected values in Y. Yang's thesis."""
    found = corrected(i41amd(1.25) * (3, 3, 2), 8192).values.mean
    assert np.all(np.abs(found - [-0.5011, 429]) < [2.5e-3, 15])


def test_the_corrected_pressure_is_the_derivative_of_the_corrected_energy():
    """The energy is taken as a + b / rs + c / rs^2."""
    rs, powers = np.array([[1.2], [1.25], [1.3]]), np.arange(3)
    found = [corrected(i41amd(each) * (3, 3, 1), 16_384).values for each in rs.flat]
    energy, direct = (Estimate(*each) for each in np.transpose(found))
    slopes = powers * rs ** -(powers + 3) / (4 * np.pi) @ np.linalg.inv(rs**-powers)
    slopes *= Hartree / Bohr**3 / GPa
    fitted = Estimate(slopes @ energy.mean, np.linalg.norm(slopes * energy.error, axis=1))
    print("from the slope:", *map(Estimate, *fitted))
    assert_within((direct.mean, np.hypot(direct.error, fitted.error)), fitted.mean, 3, 10)
