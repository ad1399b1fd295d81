"""A deployment on two nodes that outlasts its job."""

import tempfile
from collections import Counter
from pathlib import Path

import ase.io
import pytest
from cluster import deployment, final_state, output, slurm, stack
from services import query, ranks_with, wait_for, write_inputs

from qmcmd.io.folder import RunFolder

pytestmark = pytest.mark.deploy
STEPS = 60


def node_of(process):
    variables = Path(f"/proc/{process}/environ").read_text().split("\0")
    return next(each.partition("=")[2] for each in variables if each.startswith("SLURMD_NODENAME="))


def test_four_ranks_on_each_node_pass_the_wall_time_and_end_with_a_whole_trajectory(tmp_path):
    write_inputs(tmp_path)
    files = {"structure": "h2.xyz", "config": "tiny.toml", "output": "run"}
    with (
        tempfile.TemporaryDirectory() as daemons,
        slurm(Path(daemons), nodes=2, gpus=4) as env,
        stack(tmp_path, "--slurm", env=env) as api,
    ):
        run = query(
            api,
            f"deployments/{deployment(api, 'md')['id']}/create_flow_run",
            parameters=files | {"options": {"md": {"steps": STEPS}}},
            job_variables={"nodes": 2, "ranks": 8, "gpus_per_node": 4},
        )["id"]
        wait_for((tmp_path / "run" / "trajectory.extxyz").exists, 900)
        job = output("squeue", "-h", "-t", "running", "-o", "%i", env=env)
        nodes = Counter(map(node_of, ranks_with(f"SLURM_JOB_ID={job}")))
        # The limit comes within the warning's three minutes, so Slurm itself sends the signal.
        output("scontrol", "update", f"JobId={job}", "EndTime=now+170", env=env)
        assert final_state(api, run, 1200)["type"] == "COMPLETED"

    assert nodes == {"node0": 4, "node1": 4}
    logs = [path.read_text() for path in (tmp_path / "slurm-logs").iterdir()]
    assert len(logs) == 2
    assert not any("ranks share" in log for log in logs)
    first, second = RunFolder(tmp_path / "run").record()["starts"]
    assert (first["ranks"], second["ranks"]) == (8, 8)
    assert 0 < second["first_frame"] < STEPS
    frames = ase.io.read(tmp_path / "run" / "trajectory.extxyz", ":")
    assert len(frames) == len({atoms.get_potential_energy() for atoms in frames}) == STEPS + 1
