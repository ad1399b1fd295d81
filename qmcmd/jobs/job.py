"""A command's input, read and checked before anything is started or written."""

import contextlib
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from qmcmd.engine.transfer import find_start
from qmcmd.errors import InputError
from qmcmd.hamiltonian.system import System
from qmcmd.inputs.atoms import size_note, summary, to_system, unit_warnings
from qmcmd.inputs.config import Settings, resolve
from qmcmd.inputs.structures import read_structures
from qmcmd.jobs.run import Run
from qmcmd.jobs.source import QuantumMonteCarlo
from qmcmd.launch.remote import launcher
from qmcmd.storage import checkpoint
from qmcmd.storage.folder import RunFolder, identity

TAKE_ALL_FRAMES = "label", "train"
# At their defaults, these leave a folder with the name that the first release gave it.
NEWER = {"stress_error", "estimators.observables", "bulk", "symmetry", "sampling.twist_span"}


@dataclass(frozen=True)
class Job:
    command: str
    structures: list[Atoms]
    settings: Settings
    folder: RunFolder
    warnings: list[str]

    @property
    def atoms(self) -> Atoms:
        return self.structures[0].copy()

    def start(self) -> Run:
        """Lock the folder, say what was understood, and start the ranks."""
        self.folder.open(self.command, _digest(self.structures), self.settings, self.structures)
        if self.command not in TAKE_ALL_FRAMES or len(self.structures) == 1:
            lines = [summary(self.atoms, to_system(self.atoms, self.settings))]
        else:
            lines = [f"{len(self.structures)} structures"]
        with contextlib.suppress(InputError):  # `label` goes on past a bad frame
            lines += size_note(to_system(self.atoms, self.settings), self.settings)
        lines += [f"Warning: {warning}" for warning in self.warnings]
        lines.append(f"Output: {self.folder.path}")
        return Run(self.settings, self.folder, QuantumMonteCarlo, "\n".join(lines))


def read_input(
    command: str, structure: Path, settings: Settings
) -> tuple[list[Atoms], list[System], list[str]]:
    """The frames that the command takes, the systems of those that are valid, and warnings."""
    frames, units_known, warnings = read_structures(structure, settings.format, settings.units)
    if len(frames) > 1 and command not in TAKE_ALL_FRAMES:
        warnings.append(f"{structure.name} holds {len(frames)} frames; the last one is used.")
        frames = frames[-1:]
    systems: list[System] = []
    problems = []
    for atoms in frames:
        try:
            # A training set may give each frame its own twist.
            twist = (
                atoms.info.get("twist", settings.twist) if command == "train" else settings.twist
            )
            systems.append(to_system(atoms, settings.model_copy(update={"twist": twist})))
        except InputError as error:
            problems.append(error)
        else:
            warnings += [] if units_known or len(systems) > 1 else unit_warnings(atoms, systems[0])
    # `label` records a bad frame and goes on, unless there is no other kind.
    if problems and (command != "label" or not systems):
        raise InputError(f"{structure}: {problems[0]}")
    return frames, systems, warnings


def prepare(
    command: str,
    structure: str | Path,
    output: str | Path | None = None,
    config: str | Path | None = None,
    options: Mapping[str, Any] | None = None,
) -> Job:
    """Raises InputError for anything that would stop the job later."""
    settings = resolve(config, options)
    if command == "relax" and settings.bulk:
        # Its probing moves break any symmetry, and it takes its precision from the first noise.
        settings = settings.model_copy(update={"symmetry": False})
    frames, systems, warnings = read_input(command, Path(structure), settings)
    _check_command(command, frames, systems, settings)
    digest = _digest(frames)
    if output is None:
        # Named after the job, so that the same command resumes and another one does not collide.
        usual = identity(resolve(options={"preset": settings.preset}))
        named = {n: v for n, v in identity(settings).items() if n not in NEWER or v != usual[n]}
        mark = hashlib.sha256(json.dumps([digest, named]).encode()).hexdigest()[:6]
        output = Path("runs") / f"{Path(structure).stem}-{command}-{mark}"
    folder = RunFolder(Path(output))
    folder.check(command, digest, settings)
    if not checkpoint.exists(folder.path):
        find_start(systems[0], settings)
    launcher(settings.ranks)
    return Job(command, frames, settings, folder, warnings)


def _check_command(
    command: str, frames: list[Atoms], systems: list[System], settings: Settings
) -> None:
    if command == "md":
        if settings.md.steps is None:
            raise InputError("Give the number of time steps, with --steps or as `md.steps`.")
        if not (frames[0].get_masses() > 0).all() or not np.isfinite(frames[0].get_momenta()).all():
            raise InputError("Masses must be positive, and momenta finite.")
    needs_cell = command in ("eos", "train") or (
        command == "relax" and settings.relax.pressure is not None
    )
    if needs_cell and any(system.cell is None for system in systems):
        raise InputError(f"This `{command}` job needs a periodic cell, and the structure has none.")
    if command == "eos":
        if len(set(settings.eos.scales)) < 2:
            raise InputError("An equation of state needs at least two different --scales.")
        for scale in settings.eos.scales:
            to_system(scaled(frames[0], scale), settings)
    if command == "train" and len({frozenset(system.numbers) for system in systems}) > 1:
        raise InputError("One model serves one set of elements, and these structures have several.")


def scaled(atoms: Atoms, factor: float) -> Atoms:
    """A copy with all lengths multiplied."""
    copy = atoms.copy()
    copy.set_cell(atoms.cell * factor, scale_atoms=True, apply_constraint=False)
    return copy


def _digest(structures: list[Atoms]) -> str:
    digest = hashlib.sha256()
    for atoms in structures:
        arrays = (
            atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, atoms.get_masses(),
            atoms.get_momenta(), atoms.get_initial_charges(), atoms.get_initial_magnetic_moments(),
        )  # fmt: skip
        for array in arrays:
            digest.update((np.round(np.asarray(array, "<f8"), 6) + 0.0).tobytes())
        for constraint in atoms.constraints:
            digest.update(json.dumps(constraint.todict(), default=np.ndarray.tolist).encode())
    return digest.hexdigest()
