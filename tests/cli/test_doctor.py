import json

import pytest
from services import qmcmd, qmcmd_json


@pytest.mark.flows
def test_a_sound_machine(tmp_path):
    record = qmcmd_json("doctor", "--ranks", 2, "--folder", tmp_path)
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
