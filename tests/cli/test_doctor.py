import json

import pytest
from services import qmcmd, start, write_inputs


@pytest.mark.flows
def test_a_sound_machine(tmp_path):
    result = qmcmd("doctor", "--ranks", 2, "--folder", tmp_path, "--json")
    assert "Warning" not in result.stderr
    record = json.loads(result.stdout)
    checks = [each["check"] for each in record["checks"]]
    assert checks == ["launcher", "folder", "rank 0", "rank 1", "exact case", "speed"]
    assert record["ok"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "env", "cure"),
    [
        (["--ranks", 2], {"QMCMD_LAUNCHER": "false"}, "QMCMD_LAUNCHER"),
        (["--folder", "missing"], {}, "--folder"),
    ],
)
def test_a_failure_names_its_cure(tmp_path, arguments, env, cure):
    result = qmcmd("doctor", *arguments, "--json", env=env, cwd=tmp_path, status=1)
    assert cure in json.loads(result.stdout)["checks"][-1]["cure"]


def test_one_rank_does_not_leave_its_gpu_unused_in_silence(tmp_path):
    """No machine has a GPU of that number."""
    given = {"CUDA_VISIBLE_DEVICES": "99", "JAX_PLATFORMS": ""}
    with start("doctor", env=given, cwd=tmp_path) as doctor:
        line = next(line for line in doctor.stdout if "rank 0" in line)
        doctor.kill()
    assert line.startswith("FAILED")
    assert "`cuda13`" in line
    with start("forces", *write_inputs(tmp_path), env=given, cwd=tmp_path) as run:
        line = next(line for line in run.stderr if "Warning" in line)
        run.kill()
    assert "computes on the CPU" in line
