"""The paper's system, with the shipped model as it is. It takes 45 minutes on two cores."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from services import qmcmd_json

from qmcmd.statistics.estimate import Estimate

pytestmark = pytest.mark.validation
EXAMPLES = Path(__file__).parents[2] / "examples"
SETTINGS = "--config", EXAMPLES / "h128.toml"


@pytest.fixture(scope="module")
def damped(tmp_path_factory, prefect_api):
    folder = tmp_path_factory.mktemp("h128") / "md"
    start = EXAMPLES / "h128_displaced.xyz"
    options = *SETTINGS, "--output", folder
    return folder, qmcmd_json("md", start, *options, env=prefect_api, timeout=4 * 3600)


def mean_square_force(frame):
    """With the noise subtracted."""
    forces, variances = np.array(frame["forces"]), np.array(frame["forces_error"]) ** 2
    error = np.sqrt(np.sum(4 * forces**2 * variances)) / forces.size
    return Estimate(np.mean(forces**2 - variances), error)


def test_energy_and_forces_fall(damped):
    frames = damped[1]["frames"]
    energies = [Estimate(frame["energy"], frame["energy_error"]) for frame in frames]
    for first, *_, last in energies, list(map(mean_square_force, frames)):
        print(f"{first} to {last}")
        assert first.mean - last.mean > 3 * np.hypot(first.error, last.error)


def test_the_pressure_is_the_slope_of_the_energy(damped, tmp_path, prefect_api):
    ase.io.write(tmp_path / "last.xyz", ase.io.read(damped[0] / "trajectory.extxyz"))
    options = "--scales", 0.96, 1, 1.04, "--samples", 1536, "--output", tmp_path / "eos"
    record = qmcmd_json("eos", tmp_path / "last.xyz", *SETTINGS, *options, env=prefect_api)
    direct = Estimate(record["frames"][1]["pressure"], record["frames"][1]["pressure_error"])
    fitted = Estimate(record["fitted_pressure"][1], record["fitted_pressure_error"][1])
    print(f"direct {direct} GPa, fitted {fitted} GPa")
    error = np.hypot(direct.error, fitted.error)
    assert abs(direct.mean - fitted.mean) / 3 < error < 0.02 * direct.mean
