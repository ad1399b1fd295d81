"""The examples that hand the shipped potential to other codes."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.vibrations import Vibrations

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


def test_ipi_finds_the_quantum_kinetic_energy_of_wigner_and_kirkwood(tmp_path):
    subprocess.run([sys.executable, EXAMPLES / "quantum_nuclei.py"], cwd=tmp_path, check=True)
    found = json.loads((tmp_path / "runs" / "quantum" / "kinetic.json").read_text())
    error = np.hypot(found["path_integral_error"], found["wigner_error"])
    assert error < 0.1 * found["wigner"]
    assert found["path_integral"] == pytest.approx(found["wigner"], abs=3 * error)
