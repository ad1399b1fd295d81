import ase.io
import httpx
import pytest
from cluster import activate_schedule, deployment, output, stack
from services import BIN, TINY, free_port, processes_with, query, wait_for, write_inputs

from qmcmd.io.folder import RunFolder
from qmcmd.jobs.orchestrator import DEFAULTS

pytestmark = pytest.mark.deploy


def completed(api, name):
    runs = {"state": {"type": {"any_": ["COMPLETED"]}}}
    return query(api, "flow_runs/filter", flow_runs=runs, deployments={"name": {"any_": [name]}})


def test_schedules_fire(tmp_path):
    for name in ("trajectory", "inbox", "learning"):
        (tmp_path / name).mkdir()
    write_inputs(tmp_path)[0].rename(tmp_path / "trajectory" / "start.xyz")
    (tmp_path / "trajectory" / "settings.toml").write_text(f"ranks = 2\n{TINY}\n[md]\nsteps = 2\n")
    write_inputs(tmp_path)[0].rename(tmp_path / "learning" / "start.xyz")
    learning = "[learn]\ntemperatures = [900]\nminutes = 0.01\n"
    (tmp_path / "learning" / "settings.toml").write_text(TINY + learning)
    (tmp_path / "inbox" / "atom.xyz").write_text("1\n\nH 0 0 0\n")
    dead_proxy = f"http://127.0.0.1:{free_port()}"
    with stack(tmp_path, env={"http_proxy": dead_proxy, "no_proxy": "", "NO_PROXY": ""}) as api:
        assert (tmp_path / ".env").stat().st_mode & 0o777 == 0o600
        for password in (None, "qmcmd:guess"):
            with pytest.raises(httpx.HTTPStatusError, match="401"):
                query(api | {"PREFECT_API_AUTH_STRING": password}, "deployments/filter")
        address = {"PREFECT_API_URL": api["PREFECT_API_URL"], "PREFECT_HOME": str(tmp_path / "c")}
        assert "qmcmd" in output(
            BIN / "prefect", "work-pool", "ls", env=DEFAULTS | address, cwd=tmp_path
        )
        waiting = deployment(api, "label-inbox")["concurrency_options"]["grace_period_seconds"]
        assert waiting == 86_400
        assert len(query(api, "deployments/filter")) == 9
        for name in ("continue-trajectory", "label-inbox", "continue-learning"):
            activate_schedule(api, name, 15)
            (run, *_) = wait_for(lambda name=name: completed(api, name), 400, pause=1)
            activate_schedule(api, name, None)
            assert run["auto_scheduled"]
    wait_for(lambda: not processes_with(f"QMCMD_TEST={tmp_path}"), 60, pause=1)
    folder = tmp_path / "trajectory" / "run"
    assert len(ase.io.read(folder / "trajectory.extxyz", ":")) == 3
    assert RunFolder(folder).record()["starts"][0]["ranks"] == 2
    labelled = ase.io.read(tmp_path / "labelled" / "atom.xyz" / "labels.extxyz")
    assert labelled.get_potential_energy() == pytest.approx(-13.6057, abs=0.01)
    assert (tmp_path / "learning" / "run" / "potential.h5").exists()
