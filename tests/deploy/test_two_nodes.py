"""Two Slurm nodes with four dummy GPUs each."""

import contextlib
import os
import pty
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from cluster import ROOT, output, slurm
from qmcmd.workflows.slurm.job import SlurmJob
from services import BIN

pytestmark = pytest.mark.deploy
# Starts the ranks as a run does, and prints the GPU that each claims.
CLAIM = """
import subprocess, sys
from qmcmd.qmc.engine.remote import launcher
from qmcmd.core.mpi import launched_ranks
assert launched_ranks() == 1
rank = "from qmcmd.core.mpi import *; r = MPIRanks(launched_ranks()); all = r.gather(r.gpu)"
rank += "; r.rank or [print('claims', gpu) for gpu in all]"
subprocess.run([*launcher(int(sys.argv[-1])), sys.executable, "-c", rank], check=True)
"""


@pytest.fixture(scope="module")
def cluster():
    with tempfile.TemporaryDirectory() as daemons, slurm(Path(daemons), nodes=2, gpus=4) as env:
        yield env


def claims(log):
    return sorted(line.split()[-1] for line in log.splitlines() if "claims " in line)


def batch(folder, env, *options, script):
    (folder / "qmcmd").write_text(f"#!{sys.executable}\n{CLAIM}")
    (folder / "qmcmd").chmod(0o700)
    env = env | {"PATH": f"{folder}:{os.environ['PATH']}"}
    output("sbatch", "--wait", *options, f"--output={folder}/log", script, env=env)
    return (folder / "log").read_text()


EACH_ITS_OWN = [f"node{node}:{gpu}" for node in range(2) for gpu in range(4)]


def test_job_variables_reach_slurm_and_place_a_rank_on_each_gpu(cluster, tmp_path):
    wishes = {"gpu_type": "dummy", "cpus_per_task": 2, "memory": "1G", "constraint": "fast"}
    job = SlurmJob(nodes=2, ranks=8, gpus_per_node=4, **wishes)
    (tmp_path / "job").write_text("#!/bin/sh\nscontrol show job $SLURM_JOB_ID\nqmcmd 8\n")
    log = batch(tmp_path, cluster, *job.arguments("placed"), script=tmp_path / "job")
    assert claims(log) == EACH_ITS_OWN
    for setting in ("CPUs/Task=2", "MinMemoryNode=1G", "Features=fast", "gpu:dummy:4"):
        assert setting in log
    assert "share" not in log


def test_the_batch_script_starts_a_rank_for_each_gpu(cluster, tmp_path):
    script = ROOT / "deploy" / "run.sbatch"
    assert (
        claims(batch(tmp_path, cluster, "-N2", "--gpus-per-node=4", script=script)) == EACH_ITS_OWN
    )


def test_ranks_that_share_a_gpu_say_so(cluster, tmp_path):
    script = ROOT / "deploy" / "run.sbatch"
    log = batch(tmp_path, cluster, "-N1", "-n3", "--gpus-per-node=2", script=script)
    assert log.count("3 ranks share 2 GPUs") == 1


def test_ranks_start_from_an_interactive_shell(cluster, tmp_path):
    typed = f"{shlex.join([sys.executable, '-c', CLAIM, '2'])} > {tmp_path}/log"
    typed = f"[ $SLURM_PROCID != 0 ] || {typed}"  # the other tasks' shells get no input
    shell = ["srun", "--pty", "-N1", "-n2", "--gpus-per-node=2", "sh", "-c", typed]
    with contextlib.ExitStack() as stack:
        _, terminal = (stack.enter_context(os.fdopen(end, "rb")) for end in pty.openpty())
        ends = {"stdin": terminal, "stdout": terminal}
        subprocess.run(shell, env=os.environ | cluster, check=True, timeout=120, **ends)
    assert len(set(claims((tmp_path / "log").read_text()))) == 2


def test_ranks_start_in_a_job_that_lacks_srun(cluster):
    """As in a container."""
    inside = "env", f"PATH={BIN}", sys.executable, "-c", CLAIM, 2
    assert len(claims(output("salloc", "-N1", "-n2", *inside, env=cluster, timeout=120))) == 2
