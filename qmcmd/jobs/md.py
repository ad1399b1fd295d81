"""Many time steps on a learned potential, watched and stored in blocks."""

import contextlib
import dataclasses
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, cast

import numpy as np
from ase import Atoms
from threadpoolctl import threadpool_limits

from qmcmd.core.allocator import keep_freed_memory
from qmcmd.core.progress import Event
from qmcmd.dynamics.loop import Stepper
from qmcmd.errors import ExtrapolationError
from qmcmd.io.frame import Frame
from qmcmd.jobs.extrapolation import REMEDY, Stay
from qmcmd.jobs.run import Run
from qmcmd.jobs.source import Learned
from qmcmd.potential.calculator import CHECK_EVERY, DynamicsCalculator
from qmcmd.potential.model import Assessment

SECONDS_PER_BLOCK = 3
LEAD = 3  # steps that may be taken before a geometry's assessment is in
LONGEST_MOVE = 0.8  # Å in one step


@threadpool_limits.wrap(limits=1, user_api="blas")
def advance(run: Run, stepper: Stepper, last: int) -> None:
    """Up to step `last`, which is one that is stored. Raises LostError before a blow-up."""
    assert isinstance(run.source, Learned)
    keep_freed_memory()
    atoms, settings = stepper.atoms, stepper.settings
    calculator = atoms.calc = DynamicsCalculator(run.source.potential, quiet=True)
    with contextlib.closing(Watch(run, atoms)) as watch:
        try:
            while (step := stepper.step) <= last:
                atoms.get_forces()
                stepper.arrive()
                if step % settings.every == 0 or step % CHECK_EVERY == 0:
                    watch.add(step, calculator.assessor(), stepper.frame_fields())
                watch.catch_up(step - LEAD)
                stepper.leave()
                if not np.abs(atoms.get_velocities()).max() * stepper.dynamics.dt < LONGEST_MOVE:
                    raise ExtrapolationError(
                        f"Stopped at step {step}, before a blow-up: an atom moves over "
                        f"{LONGEST_MOVE} Å in one step. Take a shorter --timestep. {REMEDY}"
                    )
        finally:
            watch.catch_up(last)


class Watch:
    """Assesses geometries and stores them. That costs as much as a step, so a second thread helps.

    They are judged in their order, so nothing is stored past one that is lost.
    """

    def __init__(self, run: Run, atoms: Atoms) -> None:
        self._run, self._thread = run, ThreadPoolExecutor(1)
        self._waiting: deque[tuple[int, Future[Assessment], dict[str, Any]]] = deque()
        self._block: list[Frame] = []
        self._unstored: tuple[str, ...] = ()  # a warning from between the stored frames
        self._has_warned = False
        self._stay = Stay(cast(Learned, run.source).potential.domain, atoms, run.settings.md)
        self._written = time.monotonic()

    def add(self, step: int, assess: Callable[[], Assessment], fields: dict[str, Any]) -> None:
        self._waiting.append((step, self._thread.submit(assess), fields))

    def catch_up(self, last: int) -> None:
        try:
            while self._waiting and self._waiting[0][0] <= last:
                step, future, fields = self._waiting.popleft()
                self._judge(step, future.result(), fields)
        except BaseException:
            self._waiting.clear()  # the stored frames must have no gap
            raise

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._run.store_block(self._block)

    def _judge(self, step: int, assessment: Assessment, fields: dict[str, Any]) -> None:
        run, settings = self._run, self._run.settings.md
        self._unstored = warnings = assessment.frame.warnings or self._unstored
        if assessment.is_extrapolating:
            raise ExtrapolationError(f"Stopped at step {step}. {warnings[0]} {REMEDY}")
        if step % CHECK_EVERY == 0:
            self._stay.add(step, assessment.state, fields["momenta"])
        if warnings and not self._has_warned:
            run.say(f"Warning: step {step}. {warnings[0]}")
            self._has_warned = True
        if step % settings.every == 0:
            frame = dataclasses.replace(assessment.frame, warnings=warnings, **fields)
            self._block.append(frame)
            self._unstored = ()
        if self._block and time.monotonic() - self._written > SECONDS_PER_BLOCK:
            finished, self._block, self._written = self._block, [], time.monotonic()
            run.store_block(finished)
            run.report(Event(str(finished[-1]), "dynamics", step, settings.steps or 0))
