"""Slurm and the local Prefect stack, on loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import dotenv
from services import free_port, query, request, service, wait_for

ROOT = Path(__file__).parents[2]
# A requeued job waits for cred_expire. As on a real cluster, that is longer than KillWait, 30 s,
# after which the node kills whatever has the old job's number.
SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={port}
SlurmUser=root
FirstJobId={first_job}
AuthInfo=socket={folder}/munge.socket,cred_expire=40
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
GresTypes=gpu
{nodes}
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def output(*command, env=None, **options):
    return subprocess.run(
        list(map(str, command)),
        env=os.environ | (env or {}),
        check=True,
        stdout=subprocess.PIPE,
        text=True,
        **options,
    ).stdout.strip()


@contextlib.contextmanager
def slurm(folder, nodes=1, gpus=0):
    """The GPUs are only files, which Slurm hands out as if they were real."""
    host, key = socket.gethostname().partition(".")[0], folder / "munge.key"
    # As on a real cluster, a job's number is new to the node: MPICH names shared memory after it.
    first_job, names = int(time.time()) % 10**7 + 1, [f"node{index}" for index in range(nodes)]
    parts = f"CoresPerSocket=32 Gres=gpu:dummy:{gpus} Features=fast" if gpus else "CPUs=2"
    where = f"NodeHostname={host} NodeAddr=127.0.0.1 RealMemory=4000"
    lines = "\n".join(f"NodeName={name} {where} Port={free_port()} {parts}" for name in names)
    text = SLURM_CONF.format(
        host=host, folder=folder, port=free_port(), first_job=first_job, nodes=lines
    )
    for index in range(gpus):
        (folder / f"gpu{index}").symlink_to("/dev/null")  # Slurm insists on a device
    if gpus:
        (folder / "gres.conf").write_text(f"Name=gpu Type=dummy File={folder}/gpu[0-{gpus - 1}]\n")
    (folder / "slurm.conf").write_text(text)
    key.write_bytes(os.urandom(128))
    key.chmod(0o600)
    env = {"SLURM_CONF": str(folder / "slurm.conf")}
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
    with contextlib.ExitStack() as stack:
        stack.enter_context(service(munged, folder / "munged.log"))
        wait_for((folder / "munge.socket").exists, 20)
        stack.enter_context(service(["slurmctld", "-D"], folder / "slurmctld.log", env))
        for name in names:
            stack.enter_context(service(["slurmd", "-D", "-N", name], folder / f"{name}.log", env))
        wait_for(lambda: output("sinfo", "-h", "-o", "%t", env=env) == "idle", 60, pause=1)
        try:
            yield env
        finally:
            output("scancel", "--signal=KILL", "--full", "--partition=main", env=env)


@contextlib.contextmanager
def stack(folder, *options, env=None):
    """`deploy/start.py`, with flows running in `folder`. Yields a client's environment."""
    port, log = free_port(), folder / "stack.log"
    settings = {
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_WORKER_QUERY_SECONDS": "2",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5",
        "QMCMD_TEST": str(folder),
    }
    # With SIGINT ignored, as a script starts a job in the background.
    shell = "sh", "-c", 'trap "" INT; exec "$@"', "sh"
    command = [*shell, sys.executable, ROOT / "deploy" / "start.py", "--port", port, *options]
    with service(command, log, settings | (env or {}), cwd=folder) as process:
        wait_for(lambda: "Ready." in log.read_text() or process.poll() is not None, pause=0.5)
        assert process.poll() is None, log.read_text()
        yield {
            "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
            **dotenv.dotenv_values(folder / ".env"),
        }


def deployment(api, name):
    return query(api, "deployments/filter", deployments={"name": {"any_": [name]}})[0]


def activate_schedule(api, name, seconds):
    found = deployment(api, name)
    route = f"deployments/{found['id']}/schedules/{found['schedules'][0]['id']}"
    change = {"active": seconds is not None, "schedule": {"interval": seconds or 3600}}
    request("PATCH", api, route, change)


def flow_run(api, identifier):
    return query(api, "flow_runs/filter", flow_runs={"id": {"any_": [identifier]}})[0]


def final_state(api, identifier, seconds=400):
    def state():
        found = flow_run(api, identifier)["state"]
        return found["type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and found

    return wait_for(state, seconds, pause=1)
