"""The ASE calculator of a learned potential."""

import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

from qmcmd.errors import InputError
from qmcmd.io.potentials import locate
from qmcmd.potential.model import Assessment, Potential
from qmcmd.potential.models.expansion import surroundings
from qmcmd.settings import Settings

CHECK_EVERY = 25  # calculations


class LearnedCalculator(Calculator):
    """Energy, forces and stress from a potential, in eV and Å.

    It warns, once, when the atoms are outside the potential's training domain.

    Args:
        potential: `hydrogen`, the folder of a `learn` or `fit` run, or a potential's file.

    Attributes:
        errors: the uncertainty of `energy`, `forces` and `stress`, computed when it is read.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress"]  # noqa: RUF012
    force_covariance = 0.0  # its errors are no noise, so a thermostat must not count them
    _is_moving = False

    def __init__(self, potential: str | Path | Potential = "hydrogen", quiet: bool = False) -> None:
        super().__init__()
        is_loaded = isinstance(potential, Potential)
        self.potential: Any = potential if is_loaded else Potential.read(locate(str(potential)))
        self._quiet, self._calculations = quiet, 0
        self._assessment: Assessment | None = None

    @property
    def errors(self) -> dict[str, Any]:
        return self.assessment().frame.errors if self.results else {}

    def assessment(self) -> Assessment:
        if self._assessment is None:
            self._assessment = self.assessor()()
        return self._assessment

    def assessor(self) -> Callable[[], Assessment]:
        """Assesses the present geometry, also once the atoms have moved on."""
        return functools.partial(
            self.potential.assess, self.atoms, self._around, self.results, self._is_moving
        )

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        """ASE's comparison, to a tolerance, takes a tenth as long as the potential does."""
        names = "positions", "numbers", "cell", "pbc"
        if self.atoms is None:
            return list(names)
        return [n for n in names if not np.array_equal(getattr(atoms, n), getattr(self.atoms, n))]

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        subject = self.atoms if atoms is None else atoms
        if subject is None:
            raise InputError("The calculator has no atoms.")
        if "stress" in properties and not subject.pbc.any():
            raise PropertyNotImplementedError("A molecule has no stress: it has no periodic cell.")
        is_new = not set(system_changes) <= {"positions", "cell"}
        is_due = is_new or self._calculations % CHECK_EVERY == 0
        self.atoms, self.results, self._assessment = None, {}, None
        if is_new or not np.isfinite(subject.positions).all():
            self.potential.check(subject)
            self.potential.provenance.check_structure(subject, Settings())
        self._around = surroundings(self.potential.basis, subject)
        results = self.potential.predict(subject, self._around, self._is_moving)
        self.atoms, self.results = subject.copy(), results | {"free_energy": results["energy"]}
        self._calculations += 1
        if is_due and not self._quiet:
            for message in self.assessment().frame.warnings:
                warnings.warn(message, stacklevel=2)
                self._quiet = True


class DynamicsCalculator(LearnedCalculator):
    """In single precision, which serves time steps, but no line search or finite difference."""

    _is_moving = True
