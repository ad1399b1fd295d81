"""A job's folder, and the settings that it runs with: those stored there, if it holds the job."""

import contextlib
import glob
import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from qmcmd.errors import InputError
from qmcmd.io import electrons
from qmcmd.io.atoms import read_pseudopotentials, to_system
from qmcmd.io.config import flattened, merge, nested, resolve, validated
from qmcmd.io.folder import FREE_ON_RESUME, RunFolder, identity
from qmcmd.io.migration import former_defaults, migrated_settings
from qmcmd.potential.source import load_potential
from qmcmd.settings import Settings

OF_THIS_START = "ranks", "format", "units", "elements"
LEARNING_LIMITS = "learn.minutes", "learn.target_error"
# Two values of these may mean the same for the structures at hand.
OF_THE_SYSTEM = "charge", "spin", "twist", "pseudopotentials"


def place(
    command: str,
    source: Path,
    frames: list[Atoms],
    given: dict[str, Any],
    output: str | Path | None,
    with_defaults: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> tuple[RunFolder, Settings]:
    """Without an `output`, the same command finds its folder again, and another gets its own."""

    def fresh() -> Settings:
        return resolve(options=with_defaults(given))

    if output is None:
        folder = _default_folder(command, source, frames, given, fresh)
    else:
        folder = RunFolder(Path(output))
    if not folder.holds_run:
        return folder, fresh()
    folder.check_command(command)
    return folder, continued(folder, given, frames)


def continued(folder: RunFolder, given: Mapping[str, Any], frames: list[Atoms]) -> Settings:
    """The stored settings, whatever the defaults have become. Only the `given` are compared."""
    stored, asked = flattened(folder.settings().model_dump(mode="json")), _as_stored(given)
    renewed = [*OF_THIS_START, *(LEARNING_LIMITS if asked.keys() & LEARNING_LIMITS else ())]
    kept = {name: value for name, value in stored.items() if name not in renewed}
    settings = validated(
        Settings, nested(kept | {n: asked[n] for n in asked.keys() & FREE_ON_RESUME})
    )
    folder.refuse(
        [
            f"{name} was {stored[name]}, not {value}"
            for name, value in asked.items()
            if name not in FREE_ON_RESUME
            and value != stored[name]
            and not (name in OF_THE_SYSTEM and _means_the_same(settings, {name: value}, frames))
        ]
    )
    # A file of pseudopotentials may have moved.
    moved = {"pseudopotentials": asked.get("pseudopotentials")} if settings.pseudopotentials else {}
    return settings.model_copy(update=merge({}, moved))


def digest(frames: list[Atoms], settings: Settings) -> str:
    """Of the contents of the job's files."""
    atomic = hashlib.sha256()
    for atoms in frames:
        arrays = (
            atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, atoms.get_masses(),
            atoms.get_momenta(), atoms.get_initial_charges(), atoms.get_initial_magnetic_moments(),
            *(atoms.calc.results.values() if atoms.calc else ()),
        )  # fmt: skip
        for array in arrays:
            atomic.update((np.round(np.asarray(array, "<f8"), 6) + 0.0).tobytes())
        for key, value in electrons.stated(atoms).items():
            is_spin = key == "spin" or key in electrons.MULTIPLICITY_KEYS
            # A neutral singlet goes without saying, unless the ground state decides the spin.
            if value != is_spin or (settings.spin is None and key not in electrons.CHARGE_KEYS):
                atomic.update(f"{key}={value}".encode())
        for constraint in atoms.constraints:
            atomic.update(json.dumps(constraint.todict(), default=np.ndarray.tolist).encode())
    parts = [atomic.hexdigest()]
    if (text := read_pseudopotentials(settings)) not in (None, "ccecp", "none"):
        parts.append(hashlib.sha256(str(text).encode()).hexdigest())
    if settings.potential is not None:
        weights = load_potential(settings.potential).weights
        parts.append(hashlib.sha256(weights.tobytes()).hexdigest())
    return "+".join(parts)


def _as_stored(given: Mapping[str, Any]) -> dict[str, Any]:
    values = flattened(resolve(options=given).model_dump(mode="json"))
    return {name: values[name] for name in flattened(given)}


def _means_the_same(settings: Settings, change: dict[str, Any], frames: list[Atoms]) -> bool:
    def meaning(choice: Settings) -> list[tuple]:
        systems = (to_system(atoms, choice) for atoms in frames)
        return [(each.spins, each.twist.tolist(), each.pseudopotentials) for each in systems]

    with contextlib.suppress(InputError):
        return bool(frames) and meaning(settings) == meaning(settings.model_copy(update=change))
    return False


def _default_folder(
    command: str,
    source: Path,
    frames: list[Atoms],
    given: dict[str, Any],
    fresh: Callable[[], Settings],
) -> RunFolder:
    """Named after what the user gave, so that no change of a default renames it."""
    asked, stem = _as_stored(given), f"{source.stem}-{command}-"
    named = {name: value for name, value in asked.items() if name not in FREE_ON_RESUME}
    text = json.dumps([digest(frames, resolve(options=given)), named], sort_keys=True)
    own = RunFolder(Path("runs") / (stem + hashlib.sha256(text.encode()).hexdigest()[:6]))
    others = [] if own.holds_run else sorted(Path("runs").glob(glob.escape(stem) + 6 * "?"))
    usual = identity(fresh()) if others else {}
    matches = []
    for folder in map(RunFolder, others):
        with contextlib.suppress(InputError):
            record = folder.record()
            former = former_defaults(record["settings"])
            stored = migrated_settings(record["settings"])
            changed = {
                name: value
                for name, value in flattened(stored).items()
                if name not in asked and value != usual.get(name, value)
            }
            if all(value == former.get(name) for name, value in changed.items()):
                settings = continued(folder, given, frames)
                is_same_kind = ("potential" in asked) == (settings.potential is not None)
                if is_same_kind and record["structure"] == digest(frames, settings):
                    matches.append((len(changed), folder))
    # The run with the most former defaults is the one that this very command made.
    return max(matches, key=lambda match: match[0])[1] if matches else own
