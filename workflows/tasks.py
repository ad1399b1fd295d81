"""What makes a job a Prefect flow."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from qmcmd.analysis.report import markdown_summary
from qmcmd.errors import CalculationError
from qmcmd.jobs.job import Job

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


def execute(job: Job) -> str:
    """With each piece of its work as a task. It publishes a table, and returns the folder."""
    job.run(lambda name, work: _task(name)(work))
    create_markdown_artifact(markdown_summary(job.folder.frames()), description="qmcmd results")
    return str(job.folder.path)


@functools.cache
def _task(name: str) -> Any:
    """Tasks act on the live run, so nothing about them can be cached."""

    def do(work: Callable[[], Any]) -> Any:
        return work()

    return task(name=name, cache_policy=NO_CACHE, persist_result=False)(do)
