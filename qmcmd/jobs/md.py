"""`md`: molecular dynamics, stored as it goes, and its averages."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from qmcmd.analysis.averages import summarise
from qmcmd.core.allocator import keep_freed_memory
from qmcmd.dynamics import NoisyLangevin, loop
from qmcmd.errors import ExtrapolationError, InputError
from qmcmd.io.constraints import PER_ATOM_CONSTRAINTS, has_bond_constraints
from qmcmd.io.frame import Frame
from qmcmd.jobs.job import Job
from qmcmd.jobs.recorder import Recorder
from qmcmd.jobs.run import Run

SHORTEST = 100.0  # fs; a run that ends sooner has not left its start
MOST_JUDGED = 64  # frames


def check_motion(job: Job) -> None:
    md = job.settings.md
    if md.flexible_cell and md.pressure is None:
        raise InputError("--flexible-cell needs a --pressure.")
    for atoms in job.structures:
        if not (atoms.get_masses() > 0).all() or not np.isfinite(atoms.get_momenta()).all():
            raise InputError("Masses must be positive, and momenta finite.")
        if md.pressure is not None and has_bond_constraints(atoms):
            raise InputError(
                "A constant pressure needs the virial of constraints between atoms, which ASE does "
                "not give. Constrain single atoms only, or leave --pressure out."
            )
        if md.flexible_cell and atoms.constraints:
            raise InputError("Constraints do not follow a --flexible-cell. Leave one of them out.")
        if md.beads > 1 and not all(isinstance(c, PER_ATOM_CONSTRAINTS) for c in atoms.constraints):
            raise InputError("With --beads, constraints can hold only single atoms.")
    if md.pressure is not None:
        job.check_cell()


class Dynamics(Job):
    command = "md"
    more_steps: int | None = None  # new frames of this start

    def check(self) -> None:
        if self.settings.md.steps is None:
            raise InputError("Give the number of time steps, with --steps or as `md.steps`.")
        if self.settings.md.beads > 1 and self.settings.md.temperature is None:
            raise InputError("--beads needs a --temperature.")
        check_motion(self)
        self.own_settings = ("ranks",) * (self.settings.md.beads > 1)

    def method(self) -> dict[str, str]:
        return {"dynamics": loop.describe(self.settings.md, self.atoms, self.source.is_noisy)}

    def compute(self, run: Run) -> None:
        md = self.settings.md
        stepper = loop.Stepper(self.atoms, md, self.settings.seed)
        count, spare = divmod(md.steps or 0, md.every)
        if spare:
            run.warn(f"the last {spare} steps would not be stored, so they are not run.")
        stepper.resume(run.frames)
        run.planned = count + 1
        last = md.every * (range(len(run.frames), count + 1)[: self.more_steps].stop - 1)
        try:
            advance(run, stepper, last)
            frames = run.frames[: count + 1]
            if md.is_damped and len(frames) > count:
                run.within_domain(frames[-1])
            summary = self._judged(frames, summarise(frames, md, self.atoms), len(frames) > count)
        except ExtrapolationError as error:
            self.folder.note(summary={"averages": None, "stopped": str(error)})
            raise
        if isinstance(dynamics := stepper.dynamics, NoisyLangevin) and run.source.is_noisy:
            summary |= {"noise_share": dynamics.noise_share, "advice": dynamics.advice}
            run.say(f"Force noise causes {dynamics.noise_share:.1%} of the friction.")
        self.folder.note(summary=summary)

    def _judged(self, frames: Sequence[Frame], summary: dict, is_finished: bool) -> dict[str, Any]:
        """The `summary`, if the forces hold for the frames that it averages."""
        if not (averages := summary["averages"]):
            return summary
        # A run that has no averages yet may still have been on its way in the first half.
        first = max(averages["first_frame"], bool(averages["steps_needed"]) * (len(frames) // 2))
        chosen, md = frames[first :: 1 + (len(frames) - first) // MOST_JUDGED], self.settings.md
        if not (text := self.source.departure(chosen, self.atoms, md)):
            return summary
        if is_finished and (len(frames) - 1) * md.every * md.timestep >= SHORTEST:
            raise ExtrapolationError(f"The run gives no averages. {text}")
        return {"averages": None, "stopped": f"No averages so far. {text}"}


@threadpool_limits.wrap(limits=1, user_api="blas")
def advance(run: Run, stepper: loop.Stepper, last: int) -> None:
    """Up to step `last`, which is one that is stored."""

    def take_steps(end: int) -> None:
        try:
            for evaluation in loop.integrate(stepper, run.source, end, run.settings):
                recorder.add(evaluation)
        finally:
            recorder.catch_up(end)
        if advice := getattr(stepper.dynamics, "advice", None):
            run.warn(advice)

    keep_freed_memory()
    with contextlib.closing(Recorder(run, stepper)) as recorder:
        while stepper.step <= last:
            end = min(last, stepper.step + run.source.block - 1)
            run.task("move nuclei", functools.partial(take_steps, end))
