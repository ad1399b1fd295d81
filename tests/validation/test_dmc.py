"""`dmc` on the neural wave function, with the standard preset."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree

from qmcmd import QMCCalculator
from qmcmd.core.estimate import Estimate
from qmcmd.io.folder import RunFolder

pytestmark = pytest.mark.validation
ROOT = Path(__file__).parents[2]


def projected(atoms, folder, per=1, **settings):
    """The energy of DMC and its correction to that of VMC, in Ha."""
    with QMCCalculator(directory=folder, dmc=True, **settings) as calculator:
        calculator.get_potential_energy(atoms)
    (frame,) = RunFolder(folder).frames()
    curve = Estimate(*(frame.projection[n][0] for n in ("by_timestep", "by_timestep_error")))
    found = (frame.estimates["energy"], frame.estimates["dmc_energy"], curve)
    vmc, dmc, correction = (each.scaled(1 / Hartree / per) for each in found)
    print(f"{atoms.symbols.formula}: VMC {vmc}, DMC {dmc}, correction {correction}; {frame}")
    return dmc, correction


def test_h2_is_exact(tmp_path):
    (energy, error), _ = projected(Atoms("H2", [[0, 0, 0], [0, 0, 1.4 * Bohr]]), tmp_path)
    assert error < 2e-4
    assert energy == pytest.approx(-1.174475714, abs=3 * error)


def test_a_cell_and_its_repeat_have_the_same_correction(tmp_path):
    """On the same wave vectors, each with its own optimisation."""
    atoms, found = ase.io.read(ROOT / "benchmarks" / "cells" / "h16_disordered.xyz"), []
    for repeats in 1, 2:
        cell, settings = atoms * (repeats, 1, 1), {"twists": (4 // repeats, 2, 2)}
        folder = tmp_path / str(repeats)
        found.append(projected(cell, folder, len(cell), samples=131_072, **settings)[1])
    error = np.hypot(found[0].error, found[1].error)
    assert error < abs(found[0].mean) / 3
    assert found[0].mean == pytest.approx(found[1].mean, abs=3 * error)


def bcc(repeats):
    return bulk("H", "bcc", a=1.31 * Bohr * np.cbrt(8 * np.pi / 3), cubic=True) * repeats


def test_bcc_of_16_atoms_gains_on_vmc(tmp_path):
    """To be set beside the best published VMC, -0.49154(1)."""
    _, correction = projected(bcc(2), tmp_path, 16, bulk=False)
    assert correction.mean < -3 * correction.error


def test_bcc_of_54_atoms_lies_below_the_best_published_vmc(tmp_path):
    energy, _ = projected(bcc(3), tmp_path, 54, bulk=False, optimization_steps=100)
    assert energy.mean < -0.54009 - 3 * np.hypot(energy.error, 2e-5)


def test_water_is_within_6_mha_of_coupled_cluster(tmp_path):
    half = np.radians(104.52 / 2)
    x, z = 1.8089 * Bohr * np.array([np.sin(half), np.cos(half)])
    energy, _ = projected(Atoms("OH2", [[0, 0, 0], [x, 0, z], [-x, 0, z]]), tmp_path)
    assert energy.mean == pytest.approx(-17.256, abs=0.006)


def test_nitrogen_is_within_10_mha_of_coupled_cluster(tmp_path):
    energy, _ = projected(Atoms("N2", [[0, 0, 0], [0, 0, 2.25 * Bohr]]), tmp_path)
    assert energy.mean == pytest.approx(-19.879, abs=0.010)
