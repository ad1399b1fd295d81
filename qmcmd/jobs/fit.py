"""`fit`: a potential from labels, written into a run's folder."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from qmcmd.core.allocator import check_memory
from qmcmd.core.progress import Display, Event, Report
from qmcmd.errors import InputError
from qmcmd.io.config import given_settings, resolve
from qmcmd.io.folder import RunFolder
from qmcmd.io.frame import Frame
from qmcmd.io.labels import read_label_file
from qmcmd.jobs import continuation, flags
from qmcmd.jobs.fitting import Fitting
from qmcmd.potential.model import Potential
from qmcmd.potential.training import consistency
from qmcmd.potential.training.repeats import without_repeats

MOST_FRAMES = 1_000_000
BYTES_PER_ENTRY = 32  # of the design matrix, with the copies that a fit makes


def fit_files(
    paths: list[Path], output: Path | None, config: Path | None, options: Mapping[str, Any]
) -> RunFolder:
    """It refuses before anything is written."""
    given, display, began = given_settings(config, options), Display(), time.monotonic()
    files = [read_label_file(path, resolve(options=given)) for path in paths]
    labels = [label for file in files for label in file.labels]
    origins = [consistency.Origin(str(file.path), n) for file in files for n in file.indices]
    structures = [replace(label, electrons=None).to_atoms() for label in labels]
    folder, settings = continuation.place("fit", paths[0], structures, given, output)
    if not folder.holds_run:
        flags.refuse(options, flags.OF_QMC, "`fit` computes no QMC")
        flags.refuse(options, flags.OF_THE_BASIS * bool(settings.potential), flags.BASIS_IS_KEPT)
    digest = continuation.digest(structures, settings)
    folder.check("fit", digest)
    fitting = Fitting(structures, settings, folder, [file.path.parent for file in files])
    fitter = fitting.fitter
    _check_size(labels, fitter.basis.size)
    fitter.provenance(labels)
    for atoms in structures if fitter.start else ():
        cast(Potential, fitter.start).check(atoms)

    distinct = without_repeats(labels, list(map(str, origins)))
    account = [line for file in files for line in file.account]
    if repeats := len(labels) - len(distinct):
        account.append(f"{repeats} frames repeat earlier ones, and are counted with those.")
    if not any("energy" in label.estimates for label in labels):
        account.append("Warning: No label has an energy, so the potential's zero is arbitrary.")
    with contextlib.closing(display):
        display(Event("\n".join(account)))
        rows = fitter.rows(labels := list(distinct.values()), display)
    consistency.check(fitter.basis, rows, [origins[index] for index in distinct])
    if fitter.start:
        consistency.check_start(fitter.start, rows)
    folder.open("fit", digest, settings, [])
    try:
        folder.note_start(["potential"], 0)
        folder.summarise(read=account)
        _fit_and_train(fitting, labels, folder, settings.fit.minutes, began, display)
    finally:
        display.close()
        folder.close()
    return folder


def _fit_and_train(
    fitting: Fitting,
    labels: list[Frame],
    folder: RunFolder,
    minutes: float | None,
    began: float,
    report: Report,
) -> None:
    """The expansion comes first, so a stop leaves a potential. More `minutes` train further."""
    fitter, potential = fitting.fitter, fitting.fit(labels)
    if not fitter.interrupted:
        if minutes is None and (fitter.trained or not fitter.is_worth_training(labels, potential)):
            return
        if minutes is not None:
            granted = folder.record()["summary"].get("minutes", 0)
            folder.summarise(minutes=max(minutes, granted))
            # The last fit takes about as long as all before the training.
            if (minutes := minutes - granted - 2 * (time.monotonic() - began) / 60) <= 0:
                return
        if not fitter.can_train(labels, bool(fitting.wave_function(labels))):
            report(Event("No network is trained: too few labels, or a start that keeps none."))
            return
    fitting.train(labels, potential, minutes, report)
    fitting.fit(labels)


def _check_size(labels: Sequence[Frame], weights: int) -> None:
    atoms = sum(len(label.numbers) for label in labels)
    if len(labels) > MOST_FRAMES:
        raise InputError(f"{len(labels):,} frames are past a fit's limit of {MOST_FRAMES:,}.")
    needed = BYTES_PER_ENTRY * (3 * atoms + 7 * len(labels)) * weights
    check_memory(needed, f"A fit of {atoms:,} labelled atoms", "Give fewer frames, or --terms.")
