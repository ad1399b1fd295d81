"""The ASE calculator of a learned potential."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import all_changes

from qmcmd.dynamics.source import CHECK_EVERY, SourceCalculator
from qmcmd.io.frame import Frame
from qmcmd.potential.model import Potential
from qmcmd.potential.source import PotentialSource, load_potential
from qmcmd.settings import CalculationSettings


class LearnedCalculator(SourceCalculator):
    """Energy, forces and stress from a potential, in eV and Å.

    It warns, once, when the atoms are outside the potential's training domain.

    Args:
        potential: `hydrogen`, the folder of a `learn` or `fit` run, or a potential's file.

    Attributes:
        errors: the uncertainty of `energy`, `forces` and `stress`, computed when it is read.
    """

    def __init__(self, potential: str | Path | Potential = "hydrogen", quiet: bool = False) -> None:
        self.potential = load_potential(potential)
        super().__init__(PotentialSource(self.potential))
        self._quiet, self._calculations = quiet, 0
        self._frame: Frame | None = None

    @property
    def errors(self) -> dict[str, Any]:
        return self._assessed().errors if self.results else {}

    def _assessed(self) -> Frame:
        self._frame = self._frame or self.evaluation.assess().frame
        return self._frame

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        if (is_new := not set(system_changes) <= {"positions", "cell"}) and atoms is not None:
            self.source.check(atoms, CalculationSettings())
        self._frame, is_due = None, is_new or self._calculations % CHECK_EVERY == 0
        super().calculate(atoms, properties, system_changes)
        self._calculations += 1
        for message in self._assessed().warnings if is_due and not self._quiet else ():
            warnings.warn(message, stacklevel=2)
            self._quiet = True
