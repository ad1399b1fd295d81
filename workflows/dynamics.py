"""Molecular dynamics."""

from qmcmd.jobs.md import Dynamics

from .tasks import Options, execute, job_flow, on_allocation


@job_flow("md")
def md(
    structure: str,
    output: str | None = None,
    config: str | None = None,
    options: Options = None,
    more_steps: int | None = None,
) -> str:
    """Damped velocity Verlet, or with a thermostat if `md.temperature` is set.

    With `more_steps`, stop after that many new frames: a schedule then continues the trajectory.
    """
    job = Dynamics(structure, output, config, on_allocation(options))
    job.more_steps = more_steps
    return execute(job)
