"""Relaxation of positions, and of the cell at a pressure."""

from qmcmd.jobs.relax import Relax

from .tasks import Options, execute, job_flow, on_allocation


@job_flow("relax")
def relax(
    structure: str, output: str | None = None, config: str | None = None, options: Options = None
) -> str:
    """The last frame is the result. Its precision is `force_error`, or that of the preset."""
    return execute(Relax(structure, output, config, on_allocation(options)))
