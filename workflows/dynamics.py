"""Molecular dynamics: optimise, measure, move; or many steps at once on a learned potential."""

import dataclasses

from qmcmd.analysis.averages import summarise
from qmcmd.dynamics import NoisyLangevin
from qmcmd.dynamics.loop import Stepper
from qmcmd.errors import ExtrapolationError
from qmcmd.io.frame import Frame
from qmcmd.jobs.job import prepare
from qmcmd.jobs.run import Run
from qmcmd.jobs.source import Learned

from .tasks import Options, finish, job_flow, measure, on_allocation, optimize, step_task

STEPS_PER_TASK = 20_000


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
    job = prepare("md", structure, output, config, on_allocation(options))
    settings, stepper = job.settings.md, Stepper(job.atoms, job.settings.md, job.settings.seed)
    count, spare = divmod(settings.steps or 0, settings.every)
    with job.start() as run:
        if spare:
            run.say(f"Warning: the last {spare} steps would not be stored, so they are not run.")
        stepper.resume(run.frames)
        new = range(len(run.frames), count + 1)[:more_steps]
        last, stride = settings.every * (new.stop - 1), -(-STEPS_PER_TASK // settings.every)
        try:
            while job.settings.potential and stepper.step <= last:
                many_steps(run, stepper, min(last, settings.every * (len(run.frames) + stride)))
            while stepper.step <= last:
                optimize(run, stepper.atoms)
                advance(run, stepper, measure(run, stepper.atoms))
            frames = run.frames[: count + 1]
            summary = summarise(frames, settings, job.atoms)
            if isinstance(run.source, Learned):
                from qmcmd.jobs.extrapolation import within_domain

                is_finished = len(frames) > count
                summary = within_domain(run.source.potential, job, frames, summary, is_finished)
        except ExtrapolationError as error:
            job.folder.note(summary={"averages": None, "stopped": str(error)})
            finish(run)
            raise
        if isinstance(dynamics := stepper.dynamics, NoisyLangevin) and not job.settings.potential:
            summary |= {"noise_share": dynamics.noise_share, "advice": dynamics.advice}
            run.say(f"Force noise causes {dynamics.noise_share:.1%} of the friction.")
        job.folder.note(summary=summary)
        return finish(run)


@step_task("move nuclei")
def advance(run: Run, stepper: Stepper, frame: Frame) -> None:
    """End the step that led to this frame, store the frame, and begin the next step."""
    frame.load_into(stepper.atoms)
    stepper.arrive()
    if stepper.step % stepper.settings.every == 0:
        run.store(dataclasses.replace(frame, **stepper.frame_fields()))
    advised = getattr(stepper.dynamics, "advice", None)
    stepper.leave()
    if (advice := getattr(stepper.dynamics, "advice", None)) and not advised:
        run.say(f"Warning: {advice}")


@step_task("move nuclei on the potential")
def many_steps(run: Run, stepper: Stepper, last: int) -> None:
    from qmcmd.jobs import md

    md.advance(run, stepper, last)
