"""One training of the network, which keeps to its time and continues after a kill.

With a wave function's bands it learns from the teacher, on frames that are drawn as it goes.
Without them it learns from the labels, but for some that are left out to test it.
"""

import dataclasses
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmcmd.core.kernels.types import PyTree
from qmcmd.core.progress import Event, Report
from qmcmd.io import hdf5
from qmcmd.io.frame import Frame
from qmcmd.io.packed import packed, unpacked
from qmcmd.potential.model import Potential
from qmcmd.potential.models import equivariant
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.training.constants import constants
from qmcmd.potential.training.descent import BATCH_ATOMS, Descent, Example, batches
from qmcmd.potential.training.design import design
from qmcmd.potential.training.distillation import frames_near
from qmcmd.potential.training.rows import Rows
from qmcmd.potential.training.teacher import Bands, Teacher

RATE, WARM_RATE = 0.02, 0.008  # the second from trained weights
DECAY, DIRECT_DECAY = 0.002, 0.01  # of the weights, in units of the rate
LABELS_SPAN, FRAMES_SPAN = 1700, 500  # twists times electrons. The frames' errors average out.
DRAWING = 0.3  # of the time, at most
FIRST_FRAMES, LAST_FRAMES = 0.3, 0.75  # their share at the start; the progress at which they end
OWN_DYNAMICS = 0.15  # the progress from which the network moves the atoms
STEPS_AT_ONCE, SECONDS_BETWEEN_SAVES = 50, 60
IN_A_ROW, LEFT_OUT = 4, 8  # one run of so many labels in so many, since neighbours are alike


class Plan(NamedTuple):
    """The steps or the seconds, whichever end first."""

    steps: int
    frames: int  # of the teacher
    seconds: float

    @classmethod
    def of(cls, atoms: int, has_teacher: bool, minutes: float | None) -> "Plan":
        """For so many labelled `atoms`. Where the time binds, a seed does not fix the result."""
        steps = min((800 if has_teacher else 300) * atoms // BATCH_ATOMS, 60_000)
        if minutes is not None:
            steps = 400_000 if has_teacher else min(2 * steps, 400_000)
        return cls(steps, steps // 25 + 1, 60 * (minutes or 55))


@dataclasses.dataclass
class Training:
    """Its state."""

    labels: int  # how many it began with
    plan: Plan
    weights: PyTree
    rate: float
    has_teacher: bool
    steps: int = 0
    seconds: float = 0.0
    setup: float = 0.0  # of those, before the first step
    drawing: float = 0.0  # and for the teacher's frames
    bands: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))  # the labels' rows
    frames: list[Frame] = dataclasses.field(default_factory=list)
    extension: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))  # the teacher's
    corrections: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def progress(self) -> float:
        fixed = self.setup + self.drawing
        left = self.plan.seconds - fixed
        by_clock = (self.seconds - fixed) / left if left > 0 else 1
        return min(max(self.steps / self.plan.steps, by_clock), 1)

    @property
    def drawn(self) -> float:
        """The fraction of the teacher's frames, or of the time for them."""
        allowed = DRAWING * max(self.plan.seconds - self.setup, 1)
        return max(len(self.frames) / self.plan.frames, self.drawing / allowed)

    def tested(self, count: int) -> list[int]:
        """Those of so many labels that the network has not learned by heart."""
        return [n for n in range(count) if self.has_teacher or n >= self.labels or is_left_out(n)]

    def write(self, path: Path) -> None:
        frames = packed(self.frames) if self.frames else None
        hdf5.write(path, "training", vars(self) | {"plan": self.plan._asdict(), "frames": frames})

    @classmethod
    def read(cls, path: Path) -> "Training":
        tree = hdf5.read(path, "training")
        plan, frames = Plan(**tree.pop("plan")), tree.pop("frames", None)
        return cls(plan=plan, frames=unpacked(frames) if frames else [], **tree)


def is_left_out(index: int) -> bool:
    return index // IN_A_ROW % LEFT_OUT == 1


class Trainer:
    """`so_far` is the best potential of the `labels`. The first `old` of them are its start's."""

    def __init__(
        self,
        state: Training,
        basis: Basis,
        labels: Sequence[Frame],
        old: int,
        so_far: Potential,
        seed: int,
        report: Report,
        save: Callable[[], None],
    ) -> None:
        self._state, self._basis, self._labels, self._old = state, basis, labels, old
        self._so_far, self._report, self._save = so_far, report, save
        self._random = np.random.default_rng([seed, state.labels, state.steps])
        self._clock = self._saved = time.monotonic()
        self._examples: list[Example] = []

    def run(self, bands: Bands | None) -> None:
        state, designs = self._state, []
        for label in self._labels:
            designs.append(design(self._basis, label.bare_atoms()))
            state.setup += self._tick(Event("", "basis functions", len(designs), len(self._labels)))
        rows = [Rows.of_design(x, *y) for x, y in zip(self._labels, designs, strict=True)]
        self._constants, teacher = constants(self._basis, rows), None
        if bands is None:
            self._learn([label for n, label in enumerate(self._labels) if not is_left_out(n)])
        elif (found := self._of_labels(bands)) is not None:
            teacher = Teacher(self._basis, self._labels, designs, found)
            state.corrections = np.concatenate(teacher.corrections())
            self._begin(teacher, bands)
        state.setup += self._tick()

        descent = Descent(self._basis.cutoff, state.weights)
        stream, misses = batches(self._examples, self._basis.cutoff, self._random), []
        while (progress := state.progress) < 1:
            if teacher and bands and self._wants_frames():
                frames = [teacher.extended(x, state.extension) for x in self._drawn(teacher, bands)]
                state.frames += frames
                self._learn(frames)
                state.drawing += self._tick()
                continue
            rate = state.rate * min(1, 1.2 * (1 - progress) + 0.003)
            for _ in range(STEPS_AT_ONCE):
                misses.append(descent.step(next(stream), rate, DECAY if teacher else DIRECT_DECAY))
            state.weights, state.steps = descent.weights, state.steps + STEPS_AT_ONCE
            text = f"forces off by {np.sqrt(np.mean(misses[-4 * STEPS_AT_ONCE :])):.3f} eV/Å"
            self._tick(Event(text, "training the network", int(100 * progress), 100))
        self._save()

    def _tick(self, event: Event | None = None) -> float:
        """Count the seconds since the last call, and return them."""
        passed, self._clock = time.monotonic() - self._clock, time.monotonic()
        self._state.seconds += passed
        if event:
            self._report(event)
        if self._clock - self._saved > SECONDS_BETWEEN_SAVES:
            self._saved = self._clock
            self._save()
        return passed

    def _of_labels(self, bands: Bands) -> list[np.ndarray] | None:
        """Their bands' rows; None if the time runs out first."""
        state, ends = self._state, np.cumsum([x.positions.size + 7 for x in self._labels])
        for index in np.flatnonzero(ends > len(state.bands)).tolist():
            if state.progress == 1:
                return None
            state.bands = np.r_[
                state.bands, bands.row(self._labels[index].bare_atoms(), LABELS_SPAN)
            ]
            state.setup += self._tick(Event("", "bands of the labels", index + 1, len(ends)))
        return np.split(state.bands, ends[:-1])

    def _wants_frames(self) -> bool:
        state = self._state
        share = float(np.interp(state.progress, (0, LAST_FRAMES), (FIRST_FRAMES, 1)))
        return not state.frames or state.drawn < share

    def _begin(self, teacher: Teacher, bands: Bands) -> None:
        """The first frames fix the teacher's extension."""
        state = self._state
        if not len(state.extension):
            while self._wants_frames() and (state.progress < 1 or not state.frames):
                state.frames += self._drawn(teacher, bands)
                done = min(int(100 * state.drawn / FIRST_FRAMES), 100)
                text = f"{len(state.frames)} frames"
                state.drawing += self._tick(Event(text, "labelling by the teacher", done, 100))
            state.extension = teacher.extension(state.frames, self._so_far)
            state.frames = [teacher.extended(each, state.extension) for each in state.frames]
        self._learn(state.frames)

    def _drawn(self, teacher: Teacher, bands: Bands) -> list[Frame]:
        """Half of the trajectories, at least, begin at the new labels."""
        state, random, potential = self._state, self._random, self._so_far
        if state.steps and state.progress > OWN_DYNAMICS:
            network = equivariant.network_of(self._basis.cutoff, state.weights)
            own = {"basis": self._basis, "weights": self._constants, "network": network}
            potential = dataclasses.replace(potential, **own)  # type: ignore[arg-type]
        first = self._old * random.integers(2)
        label = self._labels[int(random.integers(first, len(self._labels)))]
        structures = frames_near(label, potential, bands, random)
        return [teacher.label(atoms, bands.row(atoms, FRAMES_SPAN)) for atoms in structures]

    def _learn(self, frames: Sequence[Frame]) -> None:
        """The network gives what the core and each element's constant leave."""
        bare = dataclasses.replace(
            self._so_far, basis=self._basis, weights=self._constants, network=None
        )
        error = self._so_far.model_error.forces
        for frame in frames:
            known = bare.row(bare.neighbourhood(frame.bare_atoms()), single=True)
            self._examples.append(Example.of(self._basis, frame, known, error))
