"""`learn`, by active learning: explore, label the most uncertain frame, fit, and repeat."""

import functools
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.build import make_supercell

from qmcmd.core import lattice
from qmcmd.core.estimate import Estimate
from qmcmd.errors import CalculationError, InputError
from qmcmd.io.atoms import is_bulk, to_system
from qmcmd.io.config import merge, resolve
from qmcmd.io.electrons import given_spin
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import is_condensed
from qmcmd.io.labels import with_pseudopotentials
from qmcmd.jobs import flags
from qmcmd.jobs.job import Options, QMCJob
from qmcmd.jobs.label import label_all, with_cheap_defaults
from qmcmd.jobs.md import check_motion
from qmcmd.jobs.run import Run
from qmcmd.potential.source import load_potential, locate
from qmcmd.settings import Settings

if TYPE_CHECKING:
    from qmcmd.jobs.fitting import Fitting
    from qmcmd.potential.model import Potential

MOST_FAILURES = 3  # in a row
FEWEST_LABELS = 4  # before an error is believed
LATER_STEPS = 24  # of the wave function's optimisation at each frame but the first
TRAINING_SHARE = 0.5  # of the minutes of labelling
SHORTEST_TRAINING, FIRST_TRAINING, LAST_FIT = 3, 30, 0.5  # minutes


class Learn(QMCJob):
    """Its `potential` is the start."""

    command = "learn"
    more_minutes: float | None = None  # for this start

    def with_defaults(self, given: dict[str, Any]) -> dict[str, Any]:
        """Where no trained wave function fits, one is trained from frame to frame."""
        untrained: dict[str, Any] = {"optimization": {"later_steps": LATER_STEPS}}
        if (settings := resolve(options=given)).potential:
            start = load_potential(settings.potential)
            given = merge(start.provenance.defaults(self.structures, settings), given)
            if start.wavefunction and all(map(is_condensed, self.structures)):
                untrained["wavefunction"] = str(locate(settings.potential))
        return with_cheap_defaults(given, self.structures, untrained)

    def check(self) -> None:
        self._began, settings = time.monotonic(), self.settings
        if not settings.learn.temperatures:
            raise InputError(
                "Give the temperatures, with --temperature or as `learn.temperatures`."
            )
        if not (settings.learn.minutes or settings.learn.target_error):
            raise InputError("Say when to stop, with --minutes or --target-error.")
        check_motion(self)
        self._cells = [large_enough(atoms, settings) for atoms in self.structures]
        for given, cell in zip(self.structures, self._cells, strict=True):
            if len(cell) > len(given):
                self.warnings.append(
                    f"The cell of {given.get_chemical_formula()} is too small for the bulk's "
                    f"forces, so a supercell of {len(cell)} atoms is labelled."
                )
        if settings.potential:
            start = load_potential(settings.potential)
            for atoms in self.structures:
                start.check(atoms)
                start.provenance.check_labelling(atoms, settings)

    def check_flags(self, options: Options) -> None:
        super().check_flags(options)
        if self.settings.potential:
            flags.refuse(options, flags.OF_THE_BASIS, flags.BASIS_IS_KEPT)

    def compute(self, run: Run) -> None:
        from qmcmd.jobs.fitting import Fitting  # which imports JAX
        from qmcmd.potential.training.exploration import next_to_label

        settings, summary = self.settings, self._summary()
        fitting = Fitting(self.structures, settings, self.folder, [self.folder.path])
        fit = functools.partial(run.task, "fit potential", lambda: self._fit(run, fitting))
        self._used, each = summary.get("minutes", 0.0), summary.get("minutes_per_label", 0.0)
        limit = min(settings.learn.minutes or 1e9, self._used + (self.more_minutes or 1e9))
        potential, first = fit(), len(run.frames)
        while not (reached := self._is_good_enough(potential)):
            started = self._minutes()
            if potential and self._trains(run, fitting, potential, limit - started, each):
                potential = fit()
                self.folder.summarise(minutes=self._minutes(), trained_at=self._minutes())
                continue
            # A round is not begun if it would pass the limit. Every run gets its first label.
            if started + each > limit and run.frames:
                break
            known = self._cells, run.frames, potential, settings.learn, settings.md
            turns = range(run.source.batch_size())
            works = (functools.partial(next_to_label, *known, settings.seed, n) for n in turns)
            label_all(run, [run.task("explore", work) for work in works])
            potential, each = fit(), self._minutes() - started
            self.folder.summarise(minutes=self._minutes(), minutes_per_label=each)
            if sum(bool(f.failure) for f in run.frames[first:][-MOST_FAILURES:]) == MOST_FAILURES:
                raise CalculationError(f"Labels keep failing: {run.frames[-1].failure}")
        self.folder.summarise(stopped_by="target_error" if reached else "minutes")

    def _summary(self) -> dict[str, Any]:
        return dict(self.folder.record().get("summary", {}))

    def _minutes(self) -> float:
        """Over all starts."""
        return self._used + (time.monotonic() - self._began) / 60

    def _labels(self, run: Run) -> list[Frame]:
        text, frames = self.folder.pseudopotentials(), (f for f in run.frames if not f.failure)
        return [replace(f, electrons=with_pseudopotentials(f.electrons, text)) for f in frames]

    def _fit(self, run: Run, fitting: "Fitting") -> "Potential | None":
        self.folder.write_labels(run.frames)
        potential = fitting.fit(labels) if (labels := self._labels(run)) else fitting.fitter.start
        if labels and (error := _force_error(potential)):
            run.say(f"Force error on labels left out, without their noise: {error} eV/Å")
        return potential

    def _trains(
        self, run: Run, fitting: "Fitting", so_far: "Potential", left: float, each: float
    ) -> bool:
        """Train the network if that is due, with so many minutes `left`, and `each` for a round."""
        fitter, trained_at = fitting.fitter, self._summary().get("trained_at", 0.0)
        minutes = training_minutes(self._minutes() - trained_at, trained_at, left, each)
        if not (fitter.interrupted or minutes):
            return False
        has_teacher = bool(fitting.wave_function(labels := self._labels(run)))
        is_worth = has_teacher or fitter.is_worth_training(labels, so_far)
        if not (labels and is_worth and fitter.can_train(labels, has_teacher)):
            return False
        arguments = labels, so_far, minutes, run.report, self._count_minutes
        run.task("train network", lambda: fitting.train(*arguments))
        return True

    def _count_minutes(self) -> None:
        self.folder.summarise(minutes=self._minutes())

    def _is_good_enough(self, potential: "Potential | None") -> bool:
        """With its error bar added, since noisy labels can hide any error."""
        labels = self._summary().get("labels", 0)
        error, target = _force_error(potential), self.settings.learn.target_error
        return bool(target and error and labels >= FEWEST_LABELS and sum(error) <= target)


def large_enough(atoms: Atoms, settings: Settings) -> Atoms:
    """The smallest supercell whose size error is small; with a spin or a constraint, the cell."""
    if not is_bulk(atoms, settings) or given_spin(atoms, settings) or atoms.constraints:
        return atoms
    electrons = to_system(atoms, settings).electrons
    rs = lattice.wigner_seitz_radius(atoms.cell.array, electrons)
    matrix = lattice.smallest_supercell(atoms.cell.array, settings.learn.shortest_cell * rs)
    if np.array_equal(matrix, np.eye(3)):
        return atoms
    return make_supercell(atoms, matrix * np.sign(np.linalg.det(matrix)))


def training_minutes(labelling: float, trained_at: float, left: float, each: float) -> float:
    """For the network now, after so many minutes of `labelling` since it was last trained; or 0.

    It takes the end of the time, and earlier turns at growing intervals.
    """
    share = TRAINING_SHARE * labelling
    if each / 2 < labelling and left - each < share:
        return left - LAST_FIT if left - LAST_FIT >= SHORTEST_TRAINING else 0
    is_due = labelling >= max(FIRST_TRAINING, 2 * trained_at) and left >= 2 * labelling
    return share if is_due else 0


def _force_error(potential: "Potential | None") -> Estimate | None:
    found = potential.validation.get("held_out") if potential else None
    return Estimate(found["forces"], found["forces_error"]) if found else None
