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
from qmcmd.hamiltonian.system import HEAVIEST_ELEMENT, HEAVIEST_WITH_ALL_ELECTRONS, System
from qmcmd.inputs import electrons
from qmcmd.inputs.atoms import notes, read_pseudopotentials, summary, to_system, unit_warnings
from qmcmd.inputs.config import Settings, given_settings, merge, resolve
from qmcmd.inputs.structures import Structures, read_structures
from qmcmd.jobs.cheap_labels import with_cheap_labels
from qmcmd.jobs.run import Run
from qmcmd.jobs.source import Learned, QuantumMonteCarlo, load_potential
from qmcmd.launch.remote import launcher
from qmcmd.storage import checkpoint
from qmcmd.storage.folder import RunFolder, identity

TAKE_ALL_FRAMES = "label", "train", "learn"
ONLY_WITH_PSEUDOPOTENTIALS = range(HEAVIEST_WITH_ALL_ELECTRONS + 1, HEAVIEST_ELEMENT + 1)
RUN_ON_A_POTENTIAL = "forces", "md", "relax", "eos"
# At their defaults, these leave a folder with the name that the first release gave it.
NEWER = {
    *("stress_error", "estimators.observables", "bulk", "symmetry", "sampling.twist_span"),
    *("md.pressure", "md.every", "learn.temperatures", "learn.steps", "fit.cutoff", "fit.terms"),
    "pseudopotentials",
}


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
        if is_learned := _is_learned(self.command, settings):
            formula = atoms.get_chemical_formula()
            lines = [f"{formula}: {len(atoms)} atoms, on the potential {settings.potential}"]
        elif self.command not in TAKE_ALL_FRAMES or len(self.structures) == 1:
            lines = [summary(atoms, to_system(atoms, settings))]
        else:
            lines = [f"{len(self.structures)} structures"]
        with contextlib.suppress(InputError):  # `label` goes on past a bad frame
            lines += [] if is_learned else notes(to_system(atoms, settings), settings)
        lines += [f"Warning: {warning}" for warning in self.warnings]
        lines.append(f"Output: {self.folder.path}")
        source = Learned if is_learned else QuantumMonteCarlo
        return Run(settings, self.folder, source, "\n".join(lines))


def _is_learned(command: str, settings: Settings) -> bool:
    return settings.potential is not None and command in RUN_ON_A_POTENTIAL


def _read(path: Path, settings: Settings) -> Structures:
    return read_structures(path, settings.format, settings.units, settings.elements)


def read_input(
    command: str, structure: Path, settings: Settings
) -> tuple[list[Atoms], list[System], list[str]]:
    """The frames that the command takes, the systems of those that are valid, and warnings."""
    frames, units_known, warnings = _read(structure, settings)
    if len(frames) > 1 and command not in TAKE_ALL_FRAMES:
        warnings.append(f"{structure.name} holds {len(frames)} frames; the last one is used.")
        frames = frames[-1:]
    systems: list[System] = []
    problems = []
    for atoms in [] if _is_learned(command, settings) else frames:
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
    given = given_settings(config, options)
    settings = resolve(options=given)
    if command in TAKE_ALL_FRAMES:
        frames = _read(Path(structure), settings).frames
        if any(number in ONLY_WITH_PSEUDOPOTENTIALS for each in frames for number in each.numbers):
            # For all frames alike, or their energies could not be compared.
            given = merge({"pseudopotentials": "ccecp"}, given)
        settings = resolve(
            options=with_cheap_labels(given, frames) if command == "learn" else given
        )
    if command == "relax" and settings.potential:
        settings = resolve(options=merge({"relax": {"steps": 2000}}, given))
    if command == "relax" and settings.bulk:
        # Its probing moves break any symmetry, and it takes its precision from the first noise.
        settings = settings.model_copy(update={"symmetry": False})
    frames, systems, warnings = read_input(command, Path(structure), settings)
    _check_command(command, frames, settings)
    folder, digest = folder_for(command, Path(structure), frames, settings, output)
    if not _is_learned(command, settings):
        if not checkpoint.exists(folder.path):
            find_start(systems[0], settings)
        launcher(settings.ranks)
    return Job(command, frames, settings, folder, warnings, digest)


def folder_for(
    command: str,
    source: Path,
    frames: list[Atoms],
    settings: Settings,
    output: str | Path | None,
) -> tuple[RunFolder, str]:
    """The folder, which holds this job or none, and the digest of the job's files."""
    digest = _digest(frames)
    if (text := read_pseudopotentials(settings)) not in (None, "ccecp", "none"):
        digest += "+" + hashlib.sha256(str(text).encode()).hexdigest()
    if settings.potential is not None:
        potential = load_potential(settings)
        for atoms in frames:
            potential.check(atoms)
        digest += "+" + hashlib.sha256(potential.weights.tobytes()).hexdigest()
    if output is None:
        # Named after the job, so that the same command resumes and another one does not collide.
        usual = identity(resolve(options={"preset": settings.preset}))
        named = {n: v for n, v in identity(settings).items() if n not in NEWER or v != usual[n]}
        mark = hashlib.sha256(json.dumps([digest, named]).encode()).hexdigest()[:6]
        output = Path("runs") / f"{source.stem}-{command}-{mark}"
    folder = RunFolder(Path(output))
    folder.check(command, digest, settings)
    return folder, digest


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
            to_system(scaled(frames[0], scale), settings)
    if command == "train" and len({frozenset(atoms.numbers) for atoms in frames}) > 1:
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
            *(atoms.calc.results.values() if atoms.calc else ()),
        )  # fmt: skip
        for array in arrays:
            digest.update((np.round(np.asarray(array, "<f8"), 6) + 0.0).tobytes())
        # What only confirms a neutral singlet leaves the digest as the first release had it.
        for key, value in electrons.stated(atoms).items():
            if value != (key == "spin" or key in electrons.MULTIPLICITY_KEYS):
                digest.update(f"{key}={value}".encode())
        for constraint in atoms.constraints:
            digest.update(json.dumps(constraint.todict(), default=np.ndarray.tolist).encode())
    return digest.hexdigest()
