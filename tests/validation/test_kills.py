import time

import numpy as np
import pytest
from services import qmcmd, start, write_inputs

pytestmark = pytest.mark.validation


def test_twenty_kills_leave_the_trajectory_as_it_would_have_been(tmp_path, prefect_api):
    """Frames here take a fraction of a second, much of it writing, so kills land inside writes."""
    arguments = "md", *write_inputs(tmp_path), "--steps", 150, "--temperature", 500, "--ranks", 2
    random = np.random.default_rng(0)
    for attempt in range(20):
        with start(*arguments, "--output", tmp_path / "killed", env=prefect_api) as driver:
            starting = attempt % 4 == 0
            cue = "Output:" if starting else "Frame"
            assert any(cue in line for line in iter(driver.stderr.readline, ""))
            time.sleep(random.uniform(0, 6 if starting else 0.6))
            assert driver.poll() is None
            driver.kill()
    for name in ("killed", "clean"):
        qmcmd(*arguments, "--output", tmp_path / name, env=prefect_api)
    killed, clean = (
        (tmp_path / name / "trajectory.extxyz").read_bytes() for name in ("killed", "clean")
    )
    assert killed == clean
