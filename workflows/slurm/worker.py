"""One allocation per flow run, watched until it ends."""

import contextlib
from typing import Any

import anyio
import httpx
from prefect.client.schemas.objects import FlowRun
from prefect.states import Cancelled, Crashed, State
from prefect.workers.base import BaseWorker, BaseWorkerResult

from qmcmd.errors import CalculationError

from .job import SlurmJob, cancel, ending

SECONDS_BETWEEN_POLLS = 5


class SlurmWorker(BaseWorker[SlurmJob, Any, BaseWorkerResult]):
    """Before the wall time Slurm sends TERM; the run saves, and Prefect schedules it again."""

    type = "qmcmd-slurm"
    job_configuration = SlurmJob

    async def run(
        self, flow_run: FlowRun, configuration: SlurmJob, task_status: Any = None
    ) -> BaseWorkerResult:
        # Prefect keeps the identifier, so it carries the count of jobs from one to the next.
        earlier = int((flow_run.infrastructure_pid or "").partition("#")[2] or 0)
        if earlier > configuration.continuations:
            raise CalculationError(
                f"The run has used its {configuration.continuations} continuations. Its folder is "
                "intact, and a new flow run continues it."
            )
        job = await configuration.submit(f"qmcmd-{flow_run.id}")
        identifier = f"{job}#{earlier + 1}"
        if task_status is not None:
            task_status.started(identifier)

        while (end := await ending(job)) is None:
            await anyio.sleep(SECONDS_BETWEEN_POLLS)
            with contextlib.suppress(httpx.HTTPError):
                if _is_cancelled(await self.client.read_flow_run(flow_run.id)):
                    await cancel(job)
        await self._settle(flow_run, identifier, f"{end}; see {configuration.log_folder}/{job}.log")
        return BaseWorkerResult(identifier=identifier, status_code=0)

    async def _settle(self, flow_run: FlowRun, identifier: str, end: str) -> None:
        """A job that was killed could not report, and its run would show as running for ever."""
        flow_run = await self.client.read_flow_run(flow_run.id)
        state = flow_run.state
        if state is None or state.is_final() or flow_run.infrastructure_pid != identifier:
            return
        if _is_cancelled(flow_run):
            ended: State = Cancelled(message="Its Slurm job was cancelled.")
        elif state.is_running() or (state.is_pending() and not end.startswith("COMPLETED")):
            ended = Crashed(message=f"Slurm job {identifier.partition('#')[0]} ended as {end}.")
        else:
            return
        await self.client.set_flow_run_state(flow_run.id, ended, force=True)


def _is_cancelled(flow_run: FlowRun) -> bool:
    return flow_run.state is not None and (
        flow_run.state.is_cancelling() or flow_run.state.is_cancelled()
    )
