"""The examples that hand the shipped potential to other codes."""

import runpy
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.vibrations import Vibrations

from qmcmd import LearnedCalculator

pytestmark = pytest.mark.flows
EXAMPLES = Path(__file__).parents[2] / "examples"


def test_phonopy_finds_the_modes_that_ase_finds_in_the_primitive_cell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(EXAMPLES / "phonons.py"))
    cell = found["phonons"].primitive
    atoms = Atoms("H2", cell.positions, cell=cell.cell, pbc=True, calculator=found["calculator"])
    vibrations = Vibrations(atoms, delta=0.005)
    vibrations.run()
    terahertz = np.abs(vibrations.get_energies()) * units._e / units._hplanck / 1e12
    assert terahertz.max() > 30
    np.testing.assert_allclose(np.sort(abs(found["frequencies"]))[3:], np.sort(terahertz)[3:], 0.01)


def test_ipi_moves_its_beads_on_the_calculators_forces(tmp_path):
    subprocess.run([sys.executable, EXAMPLES / "quantum_nuclei.py"], cwd=tmp_path, check=True)
    folder = tmp_path / "runs" / "quantum"
    found, atoms = np.load(folder / "beads.npz"), ase.io.read(folder / "start.xyz")
    for atoms.positions, forces in zip(found["positions"], found["forces"], strict=True):
        np.testing.assert_allclose(forces, LearnedCalculator().get_forces(atoms), atol=1e-3)
    assert np.ptp(found["positions"], axis=0).mean() > 0.02
    assert found["excess"].min() > 0
