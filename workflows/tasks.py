"""The tasks that the flows share."""

from collections.abc import Callable
from typing import Any

from ase import Atoms
from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from qmcmd.frame import Frame
from qmcmd.report import markdown_summary, write_report
from qmcmd.run import Run

Options = dict[str, Any] | None


def job_flow(name: str) -> Callable[..., Any]:
    """A retry starts new ranks from the checkpoint."""
    return flow(name=f"qmcmd-{name}", retries=2, retry_delay_seconds=1, persist_result=False)


def step_task(name: str) -> Callable[..., Any]:
    """Tasks act on the live run, so nothing about them can be cached."""
    return task(name=name, cache_policy=NO_CACHE, persist_result=False)


@step_task("optimise wave function")
def optimize(run: Run, atoms: Atoms) -> None:
    run.optimize(atoms)


@step_task("measure forces and pressure")
def measure(run: Run, atoms: Atoms, force_error: float | None = None) -> Frame:
    return run.measure(atoms, force_error)


def finish(run: Run) -> str:
    """Write the report, and publish a summary."""
    assert run.folder is not None
    run.say(f"Report: {write_report(run.folder)}")
    create_markdown_artifact(markdown_summary(run.frames), description="qmcmd results")
    return str(run.folder.path)
