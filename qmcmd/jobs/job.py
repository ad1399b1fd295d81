"""A command's input, read and checked before anything is started or written."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from qmcmd.core.system import System
from qmcmd.errors import InputError
from qmcmd.io import checkpoint
from qmcmd.io.atoms import (
    checked_system,
    has_bond_constraints,
    notes,
    summary,
    to_system,
    unit_warnings,
)
from qmcmd.io.config import given_settings, merge, resolve
from qmcmd.io.folder import RunFolder
from qmcmd.io.structures import Structures, read_structures
from qmcmd.jobs import continuation
from qmcmd.jobs.defaults import is_learned, scaled
from qmcmd.jobs.run import Run
from qmcmd.jobs.source import Learned, QuantumMonteCarlo, load_potential
from qmcmd.qmc.engine.remote import launcher
from qmcmd.qmc.engine.transfer import find_start
from qmcmd.settings import Settings

TAKE_ALL_FRAMES = "label", "train", "learn"


@dataclass(frozen=True)
class Job:
    command: str
    structures: list[Atoms]
    settings: Settings
    folder: RunFolder
    warnings: list[str]
    digest: str

    @property
    def atoms(self) -> Atoms:
        return self.structures[0].copy()

    def start(self) -> Run:
        """Lock the folder, say what was understood, and start the ranks."""
        self.folder.open(self.command, self.digest, self.settings, self.structures)
        atoms, settings = self.atoms, self.settings
        if on_potential := is_learned(self.command, settings):
            formula = atoms.get_chemical_formula()
            lines = [f"{formula}: {len(atoms)} atoms, on the potential {settings.potential}"]
        elif self.command not in TAKE_ALL_FRAMES or len(self.structures) == 1:
            lines = [summary(atoms, to_system(atoms, settings))]
        else:
            lines = [f"{len(self.structures)} structures"]
        with contextlib.suppress(InputError):  # `label` goes on past a bad frame
            lines += [] if on_potential else notes(atoms, to_system(atoms, settings), settings)
        lines += [f"Warning: {warning}" for warning in self.warnings]
        lines.append(f"Output: {self.folder.path}")
        if on_potential:  # for `check`, by when the potential's file may have moved
            self.folder.note(provenance=load_potential(settings).provenance._asdict())
        source = Learned if on_potential else QuantumMonteCarlo
        return Run(settings, self.folder, source, "\n".join(lines))


def _read(command: str, path: Path, settings: Settings) -> Structures:
    """The frames that the command takes."""
    found = read_structures(path, settings.format, settings.units, settings.elements)
    if len(found.frames) == 1 or command in TAKE_ALL_FRAMES:
        return found
    warning = f"{path.name} holds {len(found.frames)} frames; the last one is used."
    return found._replace(frames=found.frames[-1:], notes=[*found.notes, warning])


def read_input(
    command: str, structure: Path, settings: Settings
) -> tuple[list[Atoms], list[System], list[str]]:
    """The frames that the command takes, the systems of those that are valid, and warnings."""
    return _checked(command, structure, _read(command, structure, settings), settings)


def _checked(
    command: str, path: Path, structures: Structures, settings: Settings
) -> tuple[list[Atoms], list[System], list[str]]:
    frames, units_known, warnings = structures
    systems: list[System] = []
    problems = []
    for atoms in [] if is_learned(command, settings) else frames:
        try:
            # A training set may give each frame its own twist.
            own = (
                {"twist": atoms.info["twist"]}
                if command == "train" and "twist" in atoms.info
                else {}
            )
            systems.append(checked_system(atoms, settings.model_copy(update=merge({}, own))))
        except InputError as error:
            problems.append(error)
        else:
            warnings += [] if units_known or len(systems) > 1 else unit_warnings(atoms, systems[0])
    # `label` records a bad frame and goes on, unless there is no other kind.
    if problems and (command != "label" or not systems):
        raise InputError(f"{path}: {problems[0]}")
    return frames, systems, warnings


def prepare(
    command: str,
    structure: str | Path,
    output: str | Path | None = None,
    config: str | Path | None = None,
    options: Mapping[str, Any] | None = None,
) -> Job:
    """Raises InputError for anything that would stop the job later."""
    path, given = Path(structure), given_settings(config, options)
    structures = _read(command, path, resolve(options=given))
    folder, settings = continuation.place(command, path, structures.frames, given, output)
    frames, systems, warnings = _checked(command, path, structures, settings)
    _check_command(command, frames, settings)
    if settings.potential is not None:
        potential = load_potential(settings)
        for atoms in frames:
            potential.check(atoms)
            if command == "learn":
                potential.provenance.check_labelling(atoms, settings)
            else:
                potential.provenance.check_structure(atoms, settings)
    digest = continuation.digest(frames, settings)
    folder.check(command, digest)
    if not is_learned(command, settings):
        if not checkpoint.exists(folder.path):
            find_start(systems[0], settings)
        launcher(settings.ranks)
    return Job(command, frames, settings, folder, warnings, digest)


def _check_command(command: str, frames: list[Atoms], settings: Settings) -> None:
    if settings.potential is not None and command in ("label", "train"):
        raise InputError(f"`{command}` computes with QMC, so it takes no --potential.")
    if command == "md" and settings.md.steps is None:
        raise InputError("Give the number of time steps, with --steps or as `md.steps`.")
    if command == "learn" and not settings.learn.temperatures:
        raise InputError("Give the temperatures, with --temperature or as `learn.temperatures`.")
    if command == "learn" and not (settings.learn.minutes or settings.learn.target_error):
        raise InputError("Say when to stop, with --minutes or --target-error.")
    moves = command in ("md", "learn")
    for atoms in frames if moves else ():
        if not (atoms.get_masses() > 0).all() or not np.isfinite(atoms.get_momenta()).all():
            raise InputError("Masses must be positive, and momenta finite.")
        if settings.md.pressure is not None and has_bond_constraints(atoms):
            raise InputError(
                "A constant pressure needs the virial of constraints between atoms, which ASE does "
                "not give. Constrain single atoms only, or leave --pressure out."
            )
    needs_cell = (
        command in ("eos", "train")
        or (command == "relax" and settings.relax.pressure is not None)
        or (moves and settings.md.pressure is not None)
    )
    if needs_cell and not all(atoms.pbc.any() for atoms in frames):
        raise InputError(f"This `{command}` job needs a periodic cell, and the structure has none.")
    if command == "eos":
        if len(set(settings.eos.scales)) < 2:
            raise InputError("An equation of state needs at least two different --scales.")
        for scale in () if settings.potential else settings.eos.scales:
            checked_system(scaled(frames[0], scale), settings)
    if command == "train" and len({frozenset(atoms.numbers) for atoms in frames}) > 1:
        raise InputError("One model serves one set of elements, and these structures have several.")
