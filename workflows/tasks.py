"""What makes a job a Prefect flow."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import prefect
from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext, TaskRunContext
from prefect.settings import get_current_settings

from qmcmd.analysis.report import markdown_summary
from qmcmd.errors import CalculationError
from qmcmd.jobs.job import Job

Options = dict[str, Any] | None
RETRIES = 2
# Each gives Prefect's embedded server a database that the user means to keep.
DATABASES = (
    "PREFECT_HOME",
    "PREFECT_API_DATABASE_CONNECTION_URL",
    "PREFECT_SERVER_DATABASE_CONNECTION_URL",
)


class Flow(prefect.Flow):
    """With no server to record a run, a call does not wait for a temporary one to start."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        has_server = get_current_settings().api.url or os.environ.keys() & DATABASES
        is_nested = FlowRunContext.get() or TaskRunContext.get()
        if has_server or is_nested or keywords.keys() & {"return_state", "wait_for"}:
            return super().__call__(*arguments, **keywords)
        return self.fn(*arguments, **keywords)


def flow(name: str) -> Callable[..., Any]:
    return functools.partial(Flow, name=f"qmcmd-{name}", persist_result=False)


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
                    if FlowRunContext.get():
                        get_run_logger().warning(message)
                    print(f"Warning: {message}", file=sys.stderr)
            return function(*arguments, **keywords)

        return flow(name)(with_retries)

    return decorate


def on_allocation(options: Options) -> dict[str, Any]:
    """The options with the ranks of the Slurm job that qmcmd's worker submitted, if it did."""
    ranks = os.environ.get("QMCMD_ALLOCATED_RANKS")
    return {**(options or {}), **({"ranks": int(ranks)} if ranks else {})}


def execute(job: Job) -> str:
    """With each piece of its work as a task. It publishes a table, and returns the folder."""
    if FlowRunContext.get():
        job.run(lambda name, work: _task(name)(work))
        create_markdown_artifact(markdown_summary(job.folder.frames()), description="qmcmd results")
    else:
        job.run()
    return str(job.folder.path)


@functools.cache
def _task(name: str) -> Any:
    """Tasks act on the live run, so nothing about them can be cached."""

    def do(work: Callable[[], Any]) -> Any:
        return work()

    return task(name=name, cache_policy=NO_CACHE, persist_result=False)(do)
