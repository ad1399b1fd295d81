"""Active learning of a potential."""

from qmcmd.jobs.learn import Learn

from .tasks import Options, execute, job_flow, on_allocation


@job_flow("learn")
def learn(
    structure: str,
    output: str | None = None,
    config: str | None = None,
    options: Options = None,
    more_minutes: float | None = None,
) -> str:
    """Into `potential.h5` and `labels.extxyz`, until `learn.minutes` or `learn.target_error`.

    With `more_minutes`, stop after that long: a schedule then continues the learning.
    """
    job = Learn(structure, output, config, on_allocation(options))
    job.more_minutes = more_minutes
    return execute(job)
