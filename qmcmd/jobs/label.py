"""`label`: training data for force fields. A frame that fails is recorded and skipped."""

import functools
from typing import Any

from ase import Atoms

from qmcmd.errors import CalculationError, InputError
from qmcmd.io.atoms import to_system
from qmcmd.io.config import merge, resolve
from qmcmd.io.folder import LABELS
from qmcmd.io.frame import Frame
from qmcmd.jobs.job import QMCJob
from qmcmd.jobs.run import Run
from qmcmd.qmc.engine.transfer import find_start
from qmcmd.qmc.source import QMCSource

# Shrinkage leaves a bias in the forces, which no fit averages away.
EXACT_FORCES = {"estimators": {"shrinkage": False}}
# To a fit, many noisy labels are worth most. A wave function that was trained on such cells needs
# no optimisation, and so few walkers.
WHEN_TRAINED = {"optimization_steps": 0, "sampling": {"walkers": 64, "samples": 2048}}


class Label(QMCJob):
    command, skips_bad_frames, takes_dmc = "label", True, True

    def with_defaults(self, given: dict[str, Any]) -> dict[str, Any]:
        return merge(EXACT_FORCES, super().with_defaults(given))

    def compute(self, run: Run) -> None:
        run.planned = len(self.structures)
        while left := self.structures[len(run.frames) :]:
            label_all(run, left[: run.source.batch_size()])
        self.folder.write_labels(run.frames, self.structures)
        failed = [index for index, frame in enumerate(run.frames) if frame.failure]
        self.folder.note(summary={"failed": failed})
        count = len(run.frames) - len(failed)
        run.say(f"{count} frames labelled in {self.folder.path / LABELS}; {len(failed)} failed.")


def with_cheap_defaults(
    given: dict[str, Any], frames: list[Atoms], untrained: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Of `learn` and `check`. Those for `untrained` apply where no trained wave function fits."""
    options = merge(QMCSource.defaults(frames, resolve(options=given)), given)
    cheap, settings = {"preset": "quick", **EXACT_FORCES}, resolve(options=options)
    try:
        systems = [to_system(atoms, settings) for atoms in frames]
    except InputError:
        systems = []
    is_trained = systems and all(find_start(system, settings) for system in systems)
    more = ({} if "preset" in given else WHEN_TRAINED) if is_trained else untrained or {}
    return merge(cheap | more, options)


def label_all(run: Run, structures: list[Atoms]) -> None:
    """Side by side. If that fails, then one by one, which finds the frame that is at fault."""
    try:
        frames = run.task("label frame", functools.partial(_labels, run, structures))
    except (InputError, CalculationError) as error:
        if len(structures) == 1:
            run.store(Frame.of(structures[0], failure=str(error)))
        for atoms in structures if len(structures) > 1 else ():
            label_all(run, [atoms])
    else:
        run.store(*frames)


def _labels(run: Run, structures: list[Atoms], retries: int = 1) -> list[Frame]:
    """A lone calculation that fails gets a second try on new ranks."""
    for atoms in structures:
        run.source.check(atoms, run.settings)
    try:
        return run.measure(*structures)
    except (InputError, CalculationError):
        run.restart()
        if len(structures) > 1 or not retries:
            raise
    return _labels(run, structures, retries - 1)
