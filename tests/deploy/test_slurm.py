import contextlib
import os
import re
import signal
import tempfile
from pathlib import Path

import ase.io
import pytest
from cluster import ROOT, deployment, final_state, flow_run, output, slurm, stack
from services import BIN, processes_with, query, ranks_with, wait_for, write_inputs

from qmcmd.io.folder import RunFolder

pytestmark = pytest.mark.deploy


class Site:
    def __init__(self, folder, env, api):
        self.folder, self.env, self.api = folder, env, api

    def submit(self, name, steps, flow="md", **variables):
        learning = {"temperatures": [900], "minutes": 1, "steps": steps}
        options = {"md": {"steps": steps}} if flow == "md" else {"learn": learning}
        parameters = {
            "structure": "h2.xyz",
            "config": "tiny.toml",
            "output": name,
            "options": options,
        }
        route = f"deployments/{deployment(self.api, flow)['id']}/create_flow_run"
        return query(
            self.api, route, parameters=parameters, job_variables={"ranks": 2, **variables}
        )["id"]

    def wait_for_frames(self, name):
        wait_for((self.folder / name / "trajectory.extxyz").exists)
        return output("squeue", "-h", "-t", "running", "-o", "%i", env=self.env)

    def signal(self, job, *options):
        output("scancel", *options, job, env=self.env)

    def wait_until_idle(self):
        wait_for(lambda: not output("squeue", "-h", env=self.env), 200, pause=1)
        wait_for(lambda: not ranks_with(f"QMCMD_TEST={self.folder}"), 20)

    def assert_whole_after_two_jobs(self, name, steps):
        starts = RunFolder(self.folder / name).record()["starts"]
        assert [(start["ranks"], start["first_frame"] > 0) for start in starts] == [
            (2, False),
            (2, True),
        ]
        frames = ase.io.read(self.folder / name / "trajectory.extxyz", ":")
        assert len(frames) == len({atoms.get_potential_energy() for atoms in frames}) == steps + 1


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    write_inputs(folder)
    # A short path, which Unix sockets need.
    with tempfile.TemporaryDirectory() as daemons, slurm(Path(daemons)) as env:  # noqa: SIM117
        with stack(folder, "--slurm", env=env) as api:
            yield Site(folder, env, api)


def test_term_leads_to_a_second_job(site):
    run = site.submit("continued", 40, setup=["touch set-up"])
    site.signal(site.wait_for_frames("continued"), "--batch", "--signal=TERM")
    assert final_state(site.api, run)["type"] == "COMPLETED"
    assert flow_run(site.api, run)["infrastructure_pid"].endswith("#2")
    assert (site.folder / "set-up").exists()
    site.assert_whole_after_two_jobs("continued", 40)
    site.wait_until_idle()


def test_learning_goes_on_in_a_second_job(site):
    run = site.submit("learning", 20, flow="learn")
    site.signal(site.wait_for_frames("learning"), "--batch", "--signal=TERM")
    assert final_state(site.api, run)["type"] == "COMPLETED"
    folder = RunFolder(site.folder / "learning")
    assert [start["ranks"] for start in folder.record()["starts"]] == [2, 2]
    assert folder.record()["summary"]["labels"] == len(folder.frames())
    site.wait_until_idle()


def test_continuations_are_bounded(site):
    run = site.submit("bounded", 10**5, continuations=0)
    site.signal(site.wait_for_frames("bounded"), "--batch", "--signal=TERM")
    assert "used its 0 continuations" in final_state(site.api, run)["message"]
    site.wait_until_idle()


def test_a_killed_job_shows_as_crashed(site):
    run = site.submit("killed", 10**5)
    job = site.wait_for_frames("killed")
    mapped = [Path(f"/proc/{rank}/maps").read_text() for rank in ranks_with(f"SLURM_JOB_ID={job}")]
    segments = set(re.findall(r"/dev/shm/mpich_\w+", "".join(mapped)))
    # As the kernel does when memory runs out. Slurm's own KILL sends TERM first.
    for process in processes_with(f"QMCMD_TEST={site.folder}", f"SLURM_JOB_ID={job}"):
        with contextlib.suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)
    state = final_state(site.api, run)
    assert (state["type"], f"Slurm job {job} ended" in state["message"]) == ("CRASHED", True)
    site.wait_until_idle()
    # A requeued job would find them, and its ranks would not start.
    assert segments
    assert not any(map(os.path.exists, segments))


def test_cancelling_in_prefect_cancels_the_job(site):
    run = site.submit("cancelled", 10**5)
    site.wait_for_frames("cancelled")
    query(site.api, f"flow_runs/{run}/set_state", state={"type": "CANCELLING"})
    assert final_state(site.api, run)["type"] == "CANCELLED"
    site.wait_until_idle()
    assert flow_run(site.api, run)["state_type"] == "CANCELLED"


def test_a_refused_submission_gives_the_reason_and_runs_no_shell(site):
    state = final_state(site.api, site.submit("refused", 1, partition="none\n$(touch ran)"))
    assert (state["type"], "invalid partition" in state["message"].lower()) == ("CRASHED", True)
    assert not (site.folder / "ran").exists()


def test_the_plain_batch_script_continues_itself(site):
    arguments = "md", "h2.xyz", "--config", "tiny.toml", "--steps", 40, "--output", "plain"
    env = site.env | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    output(
        "sbatch", "--ntasks=2", ROOT / "deploy" / "run.sbatch", *arguments, env=env, cwd=site.folder
    )
    site.signal(site.wait_for_frames("plain"), "--batch", "--signal=USR1")
    wait_for((site.folder / "plain" / "report.html").exists, 400)
    site.assert_whole_after_two_jobs("plain", 40)
    site.wait_until_idle()
