"""The tasks that the flows share."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

from ase import Atoms
from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from qmcmd.analysis.report import markdown_summary, write_report
from qmcmd.errors import CalculationError
from qmcmd.io.frame import Frame
from qmcmd.jobs.run import Run

Options = dict[str, Any] | None
RETRIES = 2


def job_flow(name: str) -> Callable[..., Any]:
    """A flow that starts new ranks from the checkpoint when a calculation fails.

    Prefect's own retries would also repeat bad input, and each continuation in a new Slurm job
    would use one up.
    """

    def decorate(function: Callable[..., str]) -> Any:
        @functools.wraps(function)
        def with_retries(*arguments: Any, **keywords: Any) -> str:
            for attempt in range(1, RETRIES + 1):
                try:
                    return function(*arguments, **keywords)
                except CalculationError as error:
                    message = f"{error} Retry {attempt} of {RETRIES}, from the checkpoint."
                    get_run_logger().warning(message)
                    print(f"Warning: {message}", file=sys.stderr)
            return function(*arguments, **keywords)

        return flow(name=f"qmcmd-{name}", persist_result=False)(with_retries)

    return decorate


def on_allocation(options: Options) -> dict[str, Any]:
    """The options with the ranks of the Slurm job that qmcmd's worker submitted, if it did."""
    ranks = os.environ.get("QMCMD_ALLOCATED_RANKS")
    return {**(options or {}), **({"ranks": int(ranks)} if ranks else {})}


def step_task(name: str) -> Callable[..., Any]:
    """Tasks act on the live run, so nothing about them can be cached."""
    return task(name=name, cache_policy=NO_CACHE, persist_result=False)


@step_task("optimise wave function")
def optimize(run: Run, atoms: Atoms) -> None:
    run.optimize(atoms)


@step_task("measure forces and pressure")
def measure(run: Run, atoms: Atoms, **errors: float) -> Frame:
    return run.measure(atoms, **errors)


def finish(run: Run) -> str:
    """Write the report, and publish a summary."""
    assert run.folder is not None
    run.say(f"Report: {write_report(run.folder, run.frames)}")
    create_markdown_artifact(markdown_summary(run.frames), description="qmcmd results")
    return str(run.folder.path)
