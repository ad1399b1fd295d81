"""The paper's system."""

from pathlib import Path

import numpy as np
import pytest
from pressures import check_with_a_poor_wave_function
from services import qmcmd_json

from qmcmd.core.estimate import Estimate

pytestmark = pytest.mark.validation
EXAMPLES = Path(__file__).parents[2] / "examples"


def mean_square_force(frame):
    """With the noise subtracted."""
    forces, variances = np.array(frame["forces"]), np.array(frame["forces_error"]) ** 2
    error = np.sqrt(np.sum(4 * forces**2 * variances)) / forces.size
    return Estimate(np.mean(forces**2 - variances), error)


def test_energy_and_forces_fall(tmp_path, prefect_api):
    inputs = EXAMPLES / "h128_displaced.xyz", "--config", EXAMPLES / "h128.toml"
    record = qmcmd_json("md", *inputs, "--output", tmp_path, env=prefect_api, timeout=4 * 3600)
    frames = record["frames"]
    for frame in frames:
        print({n: Estimate(frame[n], frame[f"{n}_error"]) for n in ("pressure", "pulay_pressure")})
    energies = [Estimate(frame["energy"], frame["energy_error"]) for frame in frames]
    for first, *_, last in energies, list(map(mean_square_force, frames)):
        print(f"{first} to {last}")
        assert first.mean - last.mean > 3 * np.hypot(first.error, last.error)


def test_the_pressure_is_the_derivative_of_the_energy(tmp_path, prefect_api):
    structure = EXAMPLES / "h128_displaced.xyz"
    check_with_a_poor_wave_function(structure, tmp_path, prefect_api, 12_288, 32, stretch=0.1)
