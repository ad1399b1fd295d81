"""A stored run of each format. These files are never written again."""

import shutil

import ase.io
import numpy as np
import pytest
from services import qmcmd_json
from systems import DATA

from qmcmd.io import checkpoint
from qmcmd.io.config import resolve
from qmcmd.io.folder import RunFolder

pytestmark = pytest.mark.parametrize("stored", sorted(DATA.glob("run_format_*")), ids=["1", "2"])


def test_every_file_opens_and_they_agree(stored):
    folder = RunFolder(stored)
    assert resolve(stored / "config.toml") == folder.settings()
    trajectory = ase.io.read(stored / "trajectory.extxyz", ":")
    assert checkpoint.load(stored)[0]["frames"] == len(trajectory) == 3
    for frame, atoms in zip(folder.frames(), trajectory, strict=True):
        assert frame.estimates["pressure"] == (atoms.info["pressure"], atoms.info["pressure_error"])
        np.testing.assert_allclose(frame.results["forces"], atoms.get_forces(), atol=1e-7)


@pytest.mark.faults
def test_it_continues_with_the_wave_function_that_it_had(stored, tmp_path, prefect_api):
    folder = shutil.copytree(stored, tmp_path / "run")
    inputs = folder / "structure.traj", "--config", folder / "config.toml", "--output", folder
    *old, new = qmcmd_json("md", *inputs, "--steps", 3, env=prefect_api)["frames"]
    assert old == [frame.to_json() for frame in RunFolder(stored).frames()]
    # Untrained parameters lie 2 eV higher.
    error = np.hypot(new["energy_error"], old[-1]["energy_error"])
    assert abs(new["energy"] - old[-1]["energy"]) < 4 * error < 0.5
