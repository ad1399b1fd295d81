"""The commands on a source of forces that is not QMC: ASE's EMT, with no engine behind it."""

import json
import os
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from qmcmd.core.estimate import Estimate
from qmcmd.dynamics.source import Evaluation, ForceSource
from qmcmd.io.frame import Frame


class Classical(ForceSource):
    def __init__(self, settings):
        pass

    def evaluate(self, structures, *_):
        (atoms,) = structures
        energy, forces = EMT().get_potential_energy(atoms), EMT().get_forces(atoms)
        estimates = {
            "energy": Estimate(energy, 1e-3),
            "forces": Estimate(forces, 0 * forces + 1e-3),
        }
        noise = 1e-6 * np.eye(forces.size)
        return [Evaluation.of(Frame.of(atoms, estimates=estimates, force_covariance=noise))]


def main():
    from qmcmd.cli.main import main
    from qmcmd.jobs import job

    job.QMCSource = Classical
    main()


def test_dynamics_resume_storage_and_report(tmp_path, prefect_api):
    atoms = bulk("C", "fcc", a=2.6, cubic=True)
    atoms.rattle(0.05, seed=0)
    ase.io.write(tmp_path / "a.xyz", atoms)

    def run(command, *options):
        script = f"import runpy; runpy.run_path({__file__!r})['main']()"
        words = sys.executable, "-c", script, command, "a.xyz", "--output", command, *options
        return subprocess.check_output(words, cwd=tmp_path, env=os.environ | prefect_api, text=True)

    assert "Force x" in run("forces")
    options = "--friction", "0", "--timestep", "0.2", "--json", "--steps"
    first, longer = (json.loads(run("md", *options, steps))["frames"] for steps in ("2", "6"))
    assert longer[:3] == first
    frames = ase.io.read(tmp_path / "md" / "trajectory.extxyz", ":")
    assert frames[-1].get_potential_energy() == pytest.approx(
        EMT().get_potential_energy(frames[-1])
    )
    drift = frames[-1].get_total_energy() - frames[0].get_total_energy()
    assert abs(drift) < 0.01 * frames[-1].get_kinetic_energy()
    assert "<img" in (tmp_path / "md" / "report.html").read_text()
