"""Defaults for Prefect, which reads them when it is imported."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300",
}
CHOSE_A_SERVER = (
    "PREFECT_API_URL",
    "PREFECT_HOME",
    "PREFECT_API_DATABASE_CONNECTION_URL",
    "PREFECT_SERVER_DATABASE_CONNECTION_URL",
)


def bypass_proxy() -> None:
    """A cluster's proxy cannot reach a server on this machine's loopback."""
    given = (os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or "").split(",")
    if given != ["*"]:
        hosts = ",".join(dict.fromkeys(filter(None, [*given, "127.0.0.1", "localhost"])))
        os.environ.update(no_proxy=hosts, NO_PROXY=hosts)


def prepare_environment() -> None:
    """Turn telemetry off, and give an embedded server a database of its own on a local disk.

    Prefect's default is one SQLite file in the home folder. That is unsafe on a network file
    system, and two runs that share it can lock each other out.
    """
    for name, value in DEFAULTS.items():
        os.environ.setdefault(name, value)
    bypass_proxy()
    if not any(name in os.environ for name in CHOSE_A_SERVER):
        folder = tempfile.mkdtemp(prefix="qmcmd-prefect-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        address = f"sqlite+aiosqlite:///{Path(folder) / 'prefect.db'}"
        os.environ["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = address
