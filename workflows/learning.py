"""Active learning: explore with the potential, label where it is least sure, fit, and repeat."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING

from ase import Atoms

from qmcmd.core.estimate import Estimate
from qmcmd.errors import CalculationError
from qmcmd.jobs.job import Job, prepare
from qmcmd.jobs.run import Run

from .labelling import frames_at_once, label_all
from .tasks import Options, finish, job_flow, on_allocation, step_task

if TYPE_CHECKING:
    from qmcmd.jobs.fit import Fitter
    from qmcmd.potential.model import Potential

MOST_FAILURES = 3  # in a row
FEWEST_LABELS = 4  # before an error is believed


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
    began = time.monotonic()
    job = prepare("learn", structure, output, config, on_allocation(options))
    from qmcmd.jobs.fit import Fitter

    with job.start() as run:
        fitter, summary = (
            Fitter(job.structures, job.settings),
            job.folder.record().get("summary", {}),
        )
        used, each = summary.get("minutes", 0.0), summary.get("minutes_per_label", 0.0)
        allowed = min((job.settings.learn.minutes or 1e9) - used, more_minutes or 1e9)
        potential, first = fit(run, fitter), len(run.frames)
        while not (reached := _is_good_enough(job, potential)):
            started = time.monotonic()
            # A round is not begun if it would pass the limit. Every run gets its first label.
            if run.frames and (started - began) / 60 + each > allowed:
                break
            label_all(run, [explore(job, run, potential, n) for n in range(frames_at_once(run))])
            potential, each = fit(run, fitter), (time.monotonic() - started) / 60
            _note(job, minutes=used + (time.monotonic() - began) / 60, minutes_per_label=each)
            if sum(bool(f.failure) for f in run.frames[first:][-MOST_FAILURES:]) == MOST_FAILURES:
                raise CalculationError(f"Labels keep failing: {run.frames[-1].failure}")
        _note(job, stopped_by="target_error" if reached else "minutes")
        return finish(run)


@step_task("explore")
def explore(job: Job, run: Run, potential: "Potential | None", ahead: int) -> Atoms:
    from qmcmd.potential.training.exploration import next_to_label

    return next_to_label(job.structures, run.frames, potential, job.settings, ahead)


@step_task("fit potential")
def fit(run: Run, fitter: "Fitter") -> "Potential | None":
    assert run.folder is not None
    from qmcmd.io.labels import with_pseudopotentials

    frames, text = list(run.frames), run.folder.pseudopotentials()
    run.folder.write_labels(frames)
    labels = [replace(f, electrons=with_pseudopotentials(f.electrons, text)) for f in frames]
    potential = fitter.fit(labels, run.folder)
    if run.frames and (error := _force_error(potential)):
        run.say(f"Force error on labels left out, without their noise: {error} eV/Å")
    return potential


def _force_error(potential: "Potential | None") -> Estimate | None:
    found = potential.validation.get("held_out") if potential else None
    return Estimate(found["forces"], found["forces_error"]) if found else None


def _is_good_enough(job: Job, potential: "Potential | None") -> bool:
    """With its error bar added, since noisy labels can hide any error."""
    labels = job.folder.record().get("summary", {}).get("labels", 0)
    error, target = _force_error(potential), job.settings.learn.target_error
    return bool(target and error and labels >= FEWEST_LABELS and sum(error) <= target)


def _note(job: Job, **entries: float | str) -> None:
    job.folder.note(summary=job.folder.record().get("summary", {}) | entries)
