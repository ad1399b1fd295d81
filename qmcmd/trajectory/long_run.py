"""Many time steps on a learned potential, watched and stored in blocks."""

import dataclasses
import time

import numpy as np
from threadpoolctl import threadpool_limits

from qmcmd.core.progress import Event
from qmcmd.errors import LostError
from qmcmd.jobs.run import Run
from qmcmd.jobs.source import Learned
from qmcmd.potential.calculator import CHECK_EVERY, DynamicsCalculator
from qmcmd.storage.frame import Frame
from qmcmd.trajectory.stepper import Stepper

SECONDS_PER_BLOCK = 3
LONGEST_MOVE = 0.8  # Å in one step
REMEDY = "The frames up to there are stored. `qmcmd learn --potential` extends a potential."


@threadpool_limits.wrap(limits=1, user_api="blas")
def advance(run: Run, stepper: Stepper, last: int) -> None:
    """Up to step `last`, which is one that is stored. Raises LostError before a blow-up."""
    assert isinstance(run.source, Learned)
    atoms, settings = stepper.atoms, stepper.settings
    calculator = atoms.calc = DynamicsCalculator(run.source.potential, quiet=True)
    block: list[Frame] = []
    unstored: tuple[str, ...] = ()  # a warning from between the stored frames
    has_warned, written = any(frame.warnings for frame in run.frames), time.monotonic()
    try:
        while (step := stepper.step) <= last:
            atoms.get_forces()
            stepper.arrive()
            if step % settings.every == 0 or step % CHECK_EVERY == 0:
                assessment = calculator.assessment()
                unstored = assessment.frame.warnings or unstored
                if assessment.is_lost:
                    raise LostError(f"Stopped at step {step}. {unstored[0]} {REMEDY}")
                if unstored and not has_warned:
                    run.say(f"Warning: step {step}. {unstored[0]}")
                    has_warned = True
            if step % settings.every == 0:
                changes = {"momenta": atoms.get_momenta(), "warnings": unstored}
                block.append(dataclasses.replace(assessment.frame, **changes))
                unstored = ()
            if block and time.monotonic() - written > SECONDS_PER_BLOCK:
                finished, block, written = block, [], time.monotonic()
                run.store_block(finished)
                run.report(Event(str(finished[-1]), "dynamics", step, settings.steps or 0))
            stepper.leave()
            if not np.abs(atoms.get_velocities()).max() * stepper.dynamics.dt < LONGEST_MOVE:
                raise LostError(
                    f"Stopped at step {step}, before a blow-up: an atom moves over {LONGEST_MOVE} "
                    f"Å in one step. Take a shorter --timestep. {REMEDY}"
                )
    finally:
        run.store_block(block)
