"""Defaults for Prefect, which reads them when it is imported."""

import os

DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300",
}


def bypass_proxy() -> None:
    """A cluster's proxy cannot reach a server on this machine's loopback."""
    given = (os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or "").split(",")
    if given != ["*"]:
        hosts = ",".join(dict.fromkeys(filter(None, [*given, "127.0.0.1", "localhost"])))
        os.environ.update(no_proxy=hosts, NO_PROXY=hosts)


def prepare_environment() -> None:
    """Turn telemetry off, unless the user has turned it on."""
    for name, value in DEFAULTS.items():
        os.environ.setdefault(name, value)
    bypass_proxy()
