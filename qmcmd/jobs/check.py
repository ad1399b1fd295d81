"""`check`: what fresh QMC labels say of the averages of a potential's trajectory."""

import contextlib
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from qmcmd.analysis.correction import CHECK, CHECK_VERSION
from qmcmd.core.estimate import Estimate
from qmcmd.core.statistics import rms_without_noise
from qmcmd.core.units import OF_DMC
from qmcmd.errors import CalculationError, InputError
from qmcmd.io import electrons, hdf5
from qmcmd.io.atoms import checked_system
from qmcmd.io.config import given_settings, merge, resolve
from qmcmd.io.folder import RunFolder, identity
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import is_condensed
from qmcmd.jobs import flags
from qmcmd.jobs.label import with_cheap_defaults
from qmcmd.potential.provenance import Provenance
from qmcmd.potential.source import load_potential, locate

FRAMES = 8


class Plan(NamedTuple):
    indices: list[int]
    frames: list[Frame]
    structures: list[Atoms]
    averages: dict[str, Any]
    options: dict[str, Any]
    output: Path


def plan(
    folder: RunFolder, count: int, config: str | Path | None, options: Mapping[str, Any] | None
) -> Plan:
    """Frames spread evenly over the equilibrated part. Raises InputError, and writes nothing."""
    record = folder.record()
    if record["command"] != "md" or not folder.settings().potential:
        raise InputError(f"{folder.path} is not an `md` run on a potential, which `check` needs.")
    summary = record.get("summary", {})
    if not (averages := summary.get("averages")):
        cause = summary.get("stopped", "Let the run finish.")
        raise InputError(f"{folder.path} has no averages. {cause}")
    first, last = averages["first_frame"], averages["last_frame"]
    if not 2 <= count <= last - first + 1:
        raise InputError(f"--frames must be from 2 to the {last - first + 1} that are averaged.")
    indices = (last - np.arange(count)[::-1] * (last - first + 1) // count).tolist()
    stored = folder.frames()
    frames = [stored[index].bead() for index in indices]
    start, own = folder.structure(), folder.settings()
    structures = [frame.to_atoms().copy() for frame in frames]
    given = given_settings(config, options)
    if resolve(options=given).potential:
        raise InputError("`check` computes with QMC, so it takes no --potential.")
    flags.refuse(options, flags.OF_THE_FILE, "`check` reads the frames of a run")
    # The labels' own Hamiltonian; and the charge and spin of the run, or else of the labels.
    known = record.get("provenance")
    provenance = Provenance.from_tree(known) if known else load_potential(own.potential).provenance
    stated = {"spin": electrons.given_spin(start, own)}
    if own.charge is not None or electrons.states_charge(start):
        stated["charge"] = electrons.charge_of(start, own)
    given = merge(merge({}, stated), given)
    inherited = provenance.defaults(structures, resolve(options=given))
    with contextlib.suppress(InputError):  # the potential may have moved
        if load_potential(own.potential).wavefunction and is_condensed(structures[0]):
            inherited["wavefunction"] = str(locate(str(own.potential)))
    options = with_cheap_defaults(merge(inherited, given), structures)
    settings = resolve(options=options)
    provenance.check_labelling(structures[0], settings)
    checked_system(structures[0], settings)
    text = json.dumps([indices, identity(settings)], sort_keys=True)
    mark = hashlib.sha256(text.encode()).hexdigest()[:6]
    return Plan(indices, frames, structures, averages, options, folder.path / f"check-{mark}")


def write(folder: RunFolder, plan: Plan, labelled: RunFolder) -> None:
    """The mean of QMC minus the potential. Its error is the frames' spread, or their noise."""
    both = zip(labelled.frames(), plan.frames, strict=True)
    found = [(label.estimates, frame.estimates) for label, frame in both if not label.failure]
    if len(found) < 2:
        raise CalculationError(f"Too few frames were labelled; see {labelled.path}.")

    def differences(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
        its = OF_DMC.get(name, name)
        return [(qmc[name].mean - own[its].mean, qmc[name].error) for qmc, own in found]

    correction: dict[str, float] = {}
    corrected: dict[str, float | None] = {}
    for name in {"energy", "pressure", *OF_DMC} & found[0][0].keys():
        values, noise = np.transpose(differences(name))
        mean, error = Estimate.of(values)
        error = max(error, np.linalg.norm(noise) / len(noise))
        correction |= {name: mean, f"{name}_error": error}
        corrected |= {name: None, f"{name}_error": None}
        if plan.averages[its := OF_DMC.get(name, name)] is not None:
            total = np.hypot(error, plan.averages[f"{its}_error"])
            corrected |= {name: plan.averages[its] + mean, f"{name}_error": total}
    forces = rms_without_noise(differences("forces"))
    record = {
        "format_version": CHECK_VERSION,
        "frames": plan.indices,
        "correction": correction,
        "corrected": corrected,
        "force_deviation": forces.mean,
        "force_deviation_error": forces.error,
        "output": str(labelled.path),
    }
    hdf5.write_text(folder.path / CHECK, json.dumps(record, indent=1, sort_keys=True))
