"""Two Slurm nodes with four dummy GPUs each."""

import contextlib
import json
import os
import pty
import shlex
import site
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from cluster import ROOT, output, slurm
from qmcmd.workflows.slurm.job import SlurmJob
from services import BIN, wait_for, write_inputs

from qmcmd.io.folder import RunFolder

pytestmark = pytest.mark.deploy
# Starts the ranks as a run does, and prints the GPU that each claims.
CLAIM = """
import subprocess, sys
from qmcmd.core.remote.launcher import launcher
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
    output("sbatch", *options, f"--output={folder}/log", script, env=env)
    return finished(folder, env)


def finished(folder, env):
    wait_for(lambda: not output("squeue", "-h", env=env), 120, pause=0.5)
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


MANY_COMMANDS = """
from contextlib import closing
from qmcmd.io.config import resolve
from qmcmd.qmc.engine.remote import RemoteEngine
with closing(RemoteEngine(resolve(options={"ranks": 2}), None, print)) as engine:
    print(sum(len(engine.devices()) for _ in range(6000)))
"""


@pytest.mark.parametrize("is_hidden", [False, True], ids=["named", "in a script"])
def test_any_srun_carries_a_long_run(cluster, tmp_path, is_hidden):
    """By default it copies the input to every task, and stops at 1,024 unread buffers."""
    (script := tmp_path / "launch").write_text('#!/bin/sh\nexec srun --mpi=pmi2 "$@"\n')
    script.chmod(0o700)
    env = cluster | {"QMCMD_LAUNCHER": str(script) if is_hidden else "srun --mpi=pmi2 --label"}
    command = "salloc", "-N1", "-n2", sys.executable, "-c", MANY_COMMANDS
    assert output(*command, env=env, timeout=200) == "12000"


def test_one_rank_runs_in_its_allocation(cluster, tmp_path):
    command = "salloc", "-w", "node1", "--gpus=1", BIN / "qmcmd", "doctor"
    env = os.environ | cluster
    found = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
    assert "given GPU node1:0" in found.stdout, found.stderr


def test_so_does_a_potential(cluster, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import atexit, os\natexit.register(lambda: print('on', os.getenv('SLURMD_NODENAME')))"
    )
    job = "forces", ROOT / "examples" / "h16_displaced.xyz", "--potential", "hydrogen"
    env = cluster | {"PYTHONPATH": str(tmp_path)}
    lines = output("salloc", "-w", "node1", BIN / "qmcmd", *job, env=env, cwd=tmp_path).split("\n")
    assert (lines[0].split()[0], lines[-1]) == ("Energy", "on node1")


@pytest.mark.parametrize("tasks", ["--ntasks-per-node=4", "-n8"])
def test_ranks_get_the_same_gpus_once_the_command_is_in_its_allocation(cluster, tasks):
    enter = (
        "import os, sys; from qmcmd.core.remote.launcher import launcher\n"
        "os.execvp('srun', [*launcher(1), sys.executable, '-c', *sys.argv[1:]])"
    )
    command = "salloc", "-N2", tasks, "--gpus-per-node=4", sys.executable, "-c"
    beside = claims(output(*command, CLAIM, 8, env=cluster, timeout=200))
    assert claims(output(*command, enter, CLAIM, 8, env=cluster, timeout=200)) == beside
    assert {"node0:0", "node1:0"} < set(beside)


def test_learn_fits_in_its_allocation_and_labels_on_all_its_nodes(cluster, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import atexit, os, sys\n"
        "where = lambda: (os.getenv('SLURMD_NODENAME'), 'learn' in sys.argv)\n"
        f"atexit.register(lambda: print(*where(), file=open('{tmp_path}/log', 'a')))"
    )
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    job = "learn h2.xyz --temperature 300 --minutes 0.01 --preset quick --ranks 2"
    command = "salloc", "-N2", "--ntasks-per-node=1", "--gpus-per-node=1", BIN / "qmcmd"
    env = cluster | {"PYTHONPATH": str(tmp_path)}
    assert "Use it with" in output(*command, *job.split(), env=env, cwd=tmp_path, timeout=600)
    processes = set((tmp_path / "log").read_text().splitlines())
    assert processes == {"node0 True", "node0 False", "node1 False"}


@pytest.mark.parametrize(
    ("options", "expected"), [("-N2 --gpus-per-node=3", 6), ("-N1 -n3 --mem=1G --gpus=3", 3)]
)
def test_the_batch_script_inherits_nothing_from_a_step(cluster, tmp_path, options, expected):
    (tmp_path / "qmcmd").write_text(f"#!{sys.executable}\n{CLAIM}")
    (tmp_path / "qmcmd").chmod(0o700)
    submit = f"sbatch {options} --output={tmp_path}/log {ROOT}/deploy/run.sbatch"
    step = "srun", "--mpi=pmi2", "-N1", "-n2", "-c3", "--mem-per-cpu=100M"
    env = cluster | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    output(*step, "sh", "-c", f"[ $SLURM_PROCID != 0 ] || {submit}", env=env, timeout=120)
    assert len(set(claims(finished(tmp_path, cluster)))) == expected


def test_nor_does_a_users_own_script_count_the_steps_tasks(cluster, tmp_path):
    wrapped = shlex.quote(f"{BIN}/qmcmd --version")
    submit = f"[ $SLURM_PROCID != 0 ] || sbatch --output={tmp_path}/log --wrap={wrapped}"
    output("srun", "-N1", "-n2", "sh", "-c", submit, env=cluster, timeout=120)
    assert finished(tmp_path, cluster).startswith("qmcmd 0")


SUBMIT = """
import anyio
from qmcmd.workflows.slurm.job import SlurmJob, ending
job = SlurmJob(ranks=2, memory="1G", setup=["exec qmcmd 2"], gpus_per_node=2, log_folder=".")
number = anyio.run(job.submit, "inner")
while not anyio.run(ending, number):
    anyio.run(anyio.sleep, 0.5)
print(open(f"{number}.log").read())
"""


def test_a_worker_inside_a_job_submits_with_its_own_memory(cluster, tmp_path):
    (tmp_path / "submit").write_text(f"#!{sys.executable}\n{SUBMIT}")
    options = "--mem-per-cpu=500M", "-c4", f"--chdir={tmp_path}"
    assert len(set(claims(batch(tmp_path, cluster, *options, script=tmp_path / "submit")))) == 2


@pytest.fixture(scope="module")
def open_mpi(tmp_path_factory):
    """An environment with Debian's mpiexec beside its Python, and the `qmcmd` command there."""
    output(sys.executable, "-m", "venv", "--without-pip", folder := tmp_path_factory.mktemp("env"))
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "all.pth").write_text(
        f"import site; site.addsitedir({site.getsitepackages()[0]!r})"
    )
    (folder / "bin" / "mpiexec").symlink_to("/usr/bin/mpiexec.openmpi")
    return "env", "MPI4PY_LIBMPI=libmpi.so.40", folder / "bin" / "python", "-m", "qmcmd"


@pytest.mark.parametrize("place", ["desktop", "job", "job without srun"])
def test_open_mpi(cluster, open_mpi, tmp_path, place):
    before = {"desktop": (), "job": ("salloc", "-N1", "-n2")}
    before["job without srun"] = *before["job"], "env", f"PATH={tmp_path}"
    for name in "env", "ssh":  # Open MPI looks for a remote shell, though it needs none
        (tmp_path / name).symlink_to("/usr/bin/env")
    job = "md", *write_inputs(tmp_path), "--steps", 2, "--ranks", 2, "--output", "run", "--json"
    found = output(*before[place], *open_mpi, *job, env=cluster, cwd=tmp_path, timeout=300)
    assert len(json.loads(found)["frames"]) == 3
    assert RunFolder(tmp_path / "run").record()["starts"][0]["ranks"] == 2
