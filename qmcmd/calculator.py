"""The ASE calculator."""

import copy
import difflib
import re
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators import calculator as ase_calculator
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.units import GPa

from qmcmd.core.mpi import MPIRanks, launched_ranks
from qmcmd.core.ranks import Ranks
from qmcmd.core.units import OF_DMC
from qmcmd.dynamics.source import NO_STRESS
from qmcmd.errors import CalculationError, InputError
from qmcmd.io import electrons
from qmcmd.io.atoms import is_bulk
from qmcmd.io.config import given_settings, merge, resolve
from qmcmd.io.folder import FolderBusyError, RunFolder
from qmcmd.io.migration import LOWEST_SPIN
from qmcmd.jobs.continuation import continued
from qmcmd.jobs.job import source_for
from qmcmd.jobs.run import Run
from qmcmd.settings import Settings

# Changing these leaves the trained wave function valid.
PER_CALCULATION = {"force_error", "stress_error", "charge", "spin", "twist"}
MAY_DIFFER = {*PER_CALCULATION, "pseudopotentials"}  # from those in its folder
NEARBY_STRAIN = 0.5
SAME_GEOMETRY = 1e-8  # Å; ranks on unlike processors may round differently


class CalculatorInputError(InputError, ase_calculator.InputError):
    """Caught both as qmcmd's and as ASE's error for bad input."""


def _in_keywords(error: InputError) -> CalculatorInputError:
    """The same message, with the calculator's keywords in place of flags and dotted names."""
    text = str(error).replace("Choose another --output", "Choose another `directory`")
    if unknown := re.match(r"Unknown setting `(\w+)`", text):
        own = difflib.get_close_matches(
            unknown[1], ["directory", "config", "quiet", "output"], 1, 0.7
        )
        hint = f" Did you mean `{own[0].replace('output', 'directory')}`?" if own else ""
        text = text.partition(" Did you mean")[0] + hint if own else text
    text = text.replace("Unknown setting", "Unknown keyword")
    text = re.sub(r"(Did you mean )`(\w+)\.(\w+)`", r'\1`\2={"\3": ...}`', text)
    text = re.sub(r"--pseudopotentials (ccecp|none)", r'`pseudopotentials="\1"`', text)
    text = text.replace("--no-bulk", "`bulk=False`")
    text = re.sub(r"--([a-z][a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)
    return CalculatorInputError(text)


class QMCCalculator(Calculator, AbstractContextManager):
    """Energy, forces and stress from neural variational Monte Carlo, in eV and Å.

    One calculation serves all three. A nearby geometry starts warm from the one before.

    Args:
        directory: a folder for results, trajectory and checkpoints. A later calculator
            continues from it, with its settings. By default nothing is written.
        config: a TOML file of settings.
        quiet: print no progress.
        settings: the shared options, such as `preset="quick"` or `ranks=2`. A section is a
            dictionary: `estimators={"control_variates": False}`.

    Attributes:
        errors: one standard error of `energy`, `forces` and `stress`.
        force_covariance: the (3 M, 3 M) covariance of the forces' noise, in eV^2 / Å^2.
        size_correction: with `bulk`, the corrections that the results include, as in the JSON.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress"]  # noqa: RUF012

    def __init__(
        self,
        *,
        directory: str | Path | None = None,
        config: str | Path | None = None,
        quiet: bool = False,
        **settings: Any,
    ) -> None:
        self.errors: dict[str, Any] = {}
        self.force_covariance: np.ndarray | float | None = None
        self.size_correction: dict[str, Any] | None = None
        self._folder = None if directory is None else RunFolder(Path(directory).absolute())
        self._config, self._quiet = config, quiet
        self._run: Run | None = None
        self._options: dict[str, Any] = {}
        self._stored: dict[str, Any] = {}  # the settings of the run in the folder
        self._checked: Atoms | None = None  # the last atoms that were no continuation of others
        self._is_copy = False
        launched = launched_ranks()
        self.world = MPIRanks(launched) if launched > 1 else None
        super().__init__(directory=str(directory or "."), **settings)

    def set(self, **settings: Any) -> dict[str, Any]:
        """Change settings; None restores one's default."""
        kept = {n: value for n, value in self._options.items() if settings.get(n, 0) is not None}
        options = merge(kept, settings)
        self._settings = self._resolved(options)
        changed = {n: v for n, v in settings.items() if options.get(n) != self._options.get(n)}
        self._options = options
        self.parameters.clear()
        self.parameters.update(options)
        precise_enough = all(
            np.max(self.errors.get(name, 0)) <= (error or np.inf) * unit
            for name, error, unit in (
                ("forces", self._settings.force_error, 1),
                ("stress", self._settings.stress_error, GPa),
            )
        )
        if changed and not (changed.keys() <= {"force_error", "stress_error"} and precise_enough):
            self.reset()
        if changed.keys() - {"force_error", "stress_error"}:
            self._checked = None
        if not changed.keys() <= PER_CALCULATION:
            self.close()
        return changed

    def _resolved(self, options: dict[str, Any]) -> Settings:
        try:
            settings = resolve(options=merge(self._stored, given_settings(self._config, options)))
            if self.world is None:
                return settings
            if settings.ranks not in (1, self.world.size):
                raise InputError(
                    f"ranks={settings.ranks}, but the script runs on {self.world.size}."
                )
            return settings.model_copy(update={"ranks": self.world.size})
        except InputError as error:
            raise _in_keywords(error) from None

    def reset(self) -> None:
        """Forget the results. The wave function is kept, and the next samples are new ones."""
        super().reset()
        self.errors, self.force_covariance, self.size_correction = {}, None, None

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE does not look at `atoms.info`, which may hold the charge and the spin."""
        changes = list(super().check_state(atoms, tol))
        same = self.atoms is None or electrons.stated(atoms) == electrons.stated(self.atoms)
        return changes if same else [*changes, "initial_charges"]

    def __getstate__(self) -> dict[str, Any]:
        """Settings and results. The wave function returns from the `directory`, if that is free."""
        folder = self._folder and RunFolder(self._folder.path)
        return vars(self) | {"_run": None, "_folder": folder, "world": None, "_is_copy": True}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.world = MPIRanks(launched) if (launched := launched_ranks()) > 1 else None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The folder stays with the original, so that both can compute."""
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__() | {"_folder": None}, memo))
        return twin

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        subject = self.atoms if atoms is None else atoms
        if name == "stress" and subject is not None and not subject.pbc.any():
            raise PropertyNotImplementedError(NO_STRESS)
        return super().get_property(name, atoms, allow_calculation)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        subject = self.atoms if atoms is None else atoms
        if subject is None:
            raise CalculatorInputError("The calculator has no atoms.")
        self.reset()
        self.atoms = subject = subject.copy()
        try:
            if self.world is not None:
                subject = _common_atoms(subject, self.world)
            if self._run is None and self._folder is not None and self._folder.holds_run:
                self._continue_from(self._folder, subject)
                self._settings = self._resolved(self._options)
            settings = self._settings_for(subject)
            self._run = run = self._run or self._open(subject, settings)
            run.settings = settings
            run.store(frame := run.measure(subject)[0])
        except InputError as error:
            if self._run is not None and self._settings.ranks > 1:
                self.close()
            raise _in_keywords(error) from None
        except BaseException as error:
            self.close()
            if isinstance(error, CalculationError):
                raise ase_calculator.CalculationFailed(str(error)) from error
            raise
        if self._quiet:
            for message in frame.warnings:
                warnings.warn(message, stacklevel=2)
        self.results, self.errors = frame.results, frame.errors
        for name in OF_DMC.keys() & frame.estimates.keys():
            self.results[name], self.errors[name] = map(float, frame.estimates[name])
        self.force_covariance, self.size_correction = frame.noise, frame.size_correction

    def _continue_from(self, folder: RunFolder, atoms: Atoms) -> None:
        """Take over the run's settings, but for those that each calculation has anew."""
        folder.check_command("calculator")
        given = given_settings(self._config, self._options)
        lasting = {name: value for name, value in given.items() if name not in PER_CALCULATION}
        stored = continued(folder, lasting, [atoms])
        kept = {"spin"} if stored.spin == LOWEST_SPIN else set()
        self._stored = stored.model_dump(exclude=PER_CALCULATION - kept, exclude_none=True)

    def _settings_for(self, atoms: Atoms) -> Settings:
        """Nearby geometries keep the method of the first, so that their energies compare."""
        first = self._checked
        if first is None or not _is_nearby(first, atoms):
            source_for(self._settings).check(atoms, self._settings)
            first = self._checked = atoms
        return self._settings.model_copy(update={"bulk": is_bulk(first, self._settings)})

    def _open(self, atoms: Atoms, settings: Settings) -> Run:
        ranks = self.world or (Ranks() if self._settings.ranks == 1 else None)
        leads = ranks is None or ranks.rank == 0
        if self._folder is not None and self._is_copy:
            try:
                self._folder.check_free()
            except FolderBusyError as error:
                warnings.warn(f"{error} This copy of the calculator stores nothing.", stacklevel=2)
                self._folder = None
        if self._folder is not None and leads:
            self._folder.open("calculator", "any", self._settings, [], MAY_DIFFER)
        if ranks is not None:
            ranks.rest()
        source = source_for(self._settings, ranks)
        greeting = "\n".join(source.describe(atoms, settings, has_units=True))
        return Run(settings, self._folder, source, greeting, leads=leads, quiet=self._quiet)

    def close(self) -> None:
        """End the ranks and release the folder. This also happens when Python exits."""
        if self._run is not None:
            run, self._run = self._run, None
            run.close()

    def __exit__(self, *exception: object) -> None:
        self.close()


def _is_nearby(first: Atoms, atoms: Atoms) -> bool:
    def kind(each: Atoms) -> tuple:
        sums = each.get_initial_charges().sum(), each.get_initial_magnetic_moments().sum()
        return each.numbers.tolist(), each.pbc.tolist(), electrons.stated(each), sums

    if kind(first) != kind(atoms) or not atoms.pbc.all():
        return kind(first) == kind(atoms)
    strain = np.linalg.solve(first.cell.array, atoms.cell.array) - np.eye(3)
    return bool(np.abs(strain).max() <= NEARBY_STRAIN)


def _common_atoms(atoms: Atoms, ranks: Ranks) -> Atoms:
    """The first rank's geometry. Ranks pool their samples, so all must have been given it."""
    mine = {
        "elements": atoms.numbers,
        "positions": atoms.positions,
        "cells": atoms.cell.array * atoms.pbc[:, None],
        "charges": atoms.get_initial_charges(),
        "charges in `info`": np.hstack([[], *electrons.stated(atoms).values()]),
        "magnetic moments": atoms.get_initial_magnetic_moments(),
    }
    first, *others = ranks.gather(mine)
    for rank, other in enumerate(others, 1):
        for name, values in first.items():
            same_shape = values.shape == other[name].shape
            if not same_shape or np.any(np.abs(values - other[name]) > SAME_GEOMETRY):
                raise InputError(
                    f"The atoms differ between ranks: 0 and {rank} have different {name}. All "
                    "ranks compute one geometry together, so give every random generator a seed."
                )
    common = atoms.copy()
    common.positions = first["positions"]
    common.cell[atoms.pbc] = first["cells"][atoms.pbc]
    return common
