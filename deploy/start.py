"""Start a Prefect server and a worker on loopback, and register the deployments.

Flows run in the current folder. Ctrl-C stops both. With --api, no server is started.
The server's password is kept in the file .env there, which Prefect's clients read.
"""

import argparse
import contextlib
import os
import secrets
import signal
import subprocess
import sys
import time
from pathlib import Path

import dotenv
import httpx

from qmcmd.jobs.orchestrator import DEFAULTS, bypass_proxy

PREFECT = [sys.executable, "-m", "prefect"]
CLIENT_PASSWORD, SERVER_PASSWORD = "PREFECT_API_AUTH_STRING", "PREFECT_SERVER_API_AUTH_STRING"


@contextlib.contextmanager
def running(command: list[str]):
    process = subprocess.Popen(command, start_new_session=True)
    try:
        yield process
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(60)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def answers(api: str) -> bool:
    try:
        return httpx.get(f"{api}/health", trust_env=False).is_success
    except httpx.TransportError:
        return False


def wait_for(api: str, server: subprocess.Popen | None) -> None:
    deadline = time.monotonic() + 300
    while not answers(api):
        if time.monotonic() > deadline or (server is not None and server.poll() is not None):
            sys.exit(f"No Prefect server answers at {api}.")
        time.sleep(0.5)


def password() -> str:
    """The user's own, or else this folder's. Whoever has it can run code as the user."""
    if given := os.environ.get(SERVER_PASSWORD) or os.environ.get(CLIENT_PASSWORD):
        return given
    path = Path(".env")
    path.touch(mode=0o600)
    path.chmod(0o600)
    if not (stored := dotenv.dotenv_values(path).get(CLIENT_PASSWORD)):
        stored = f"qmcmd:{secrets.token_hex(16)}"
        with path.open("a") as file:
            file.write(f"\n{CLIENT_PASSWORD}={stored}\n")
    return stored


def create_pool(name: str, slurm: bool) -> None:
    """With its job template given, the server has no need to look one up on the internet."""
    from prefect import get_client
    from prefect.client.schemas.actions import WorkPoolCreate
    from prefect.exceptions import ObjectAlreadyExists
    from prefect.workers.process import ProcessWorker
    from qmcmd.workflows.slurm.worker import SlurmWorker

    kind = SlurmWorker if slurm else ProcessWorker
    pool = WorkPoolCreate(
        name=name, type=kind.type, base_job_template=kind.get_default_base_job_template()
    )
    with get_client(sync_client=True) as client, contextlib.suppress(ObjectAlreadyExists):
        client.create_work_pool(pool)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=4200)
    parser.add_argument("--api", help="the address of a running server, ending in /api")
    parser.add_argument("--slurm", action="store_true", help="submit each flow run as a Slurm job")
    parser.add_argument("--no-password", action="store_true", help="let every local user in")
    arguments = parser.parse_args()
    api = arguments.api or f"http://127.0.0.1:{arguments.port}/api"
    pool = "qmcmd-slurm" if arguments.slurm else "qmcmd"
    own = {"PREFECT_API_URL": api, "QMCMD_POOL": pool, "QMCMD_WORKDIR": str(Path.cwd())}
    os.environ.update(DEFAULTS | dict(os.environ) | own)
    bypass_proxy()
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    # A background job ignores SIGINT, and would pass that on to the worker, which stops by it.
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, signal.default_int_handler)

    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        server = None
        if arguments.api is None:
            if answers(api):
                sys.exit(
                    f"A server already runs at {api}. Pass --api to use it, or another --port."
                )
            if not arguments.no_password:
                os.environ[CLIENT_PASSWORD] = os.environ[SERVER_PASSWORD] = password()
            address = ["--host", "127.0.0.1", "--port", str(arguments.port)]
            server = stack.enter_context(running([*PREFECT, "server", "start", *address]))
        wait_for(api, server)
        create_pool(pool, arguments.slurm)
        deployments = Path(__file__).with_name("prefect.yaml")
        subprocess.run(
            [*PREFECT, "--no-prompt", "deploy", "--all", "--prefect-file", deployments], check=True
        )
        worker = [*PREFECT, "worker", "start", "--pool", pool, "--limit", "1"]
        if arguments.slurm:
            worker = [sys.executable, "-m", "qmcmd.workflows.slurm", pool]
        process = stack.enter_context(running(worker))
        print(f"Ready. In another shell, in this folder: export PREFECT_API_URL={api}", flush=True)
        sys.exit(process.wait())


if __name__ == "__main__":
    main()
