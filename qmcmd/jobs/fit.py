"""`fit`: a potential from labels, written into a run's folder."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from ase import Atoms

from qmcmd.io.config import given_settings
from qmcmd.io.folder import POTENTIAL, RunFolder
from qmcmd.io.frame import Frame
from qmcmd.io.labels import read_labels
from qmcmd.jobs import continuation
from qmcmd.potential.model import Potential
from qmcmd.potential.provenance import Provenance
from qmcmd.potential.source import load_potential
from qmcmd.potential.training import regression
from qmcmd.potential.training.rows import Rows
from qmcmd.settings import FitSettings


class Fitter:
    """Fits a list of labels that may grow. The basis is the start's, or suits the `structures`."""

    def __init__(self, structures: Sequence[Atoms], fit: FitSettings, start: str | None) -> None:
        self.start, size = load_potential(start) if start else None, (fit.cutoff, fit.terms)
        self._basis = self.start.basis if self.start else regression.basis_for(structures, *size)
        self._rows: list[Rows] = []

    def provenance(self, labels: Sequence[Frame]) -> Provenance:
        return Provenance.of(labels, self.start.provenance if self.start else None)

    def fit(self, frames: Sequence[Frame], folder: RunFolder) -> Potential | None:
        labels = [frame for frame in frames if not frame.failure]
        if not labels:
            return self.start
        network = self.start.network if self.start else None
        self._rows += [Rows.of(self._basis, label, network) for label in labels[len(self._rows) :]]
        potential = regression.fit(self._basis, self._rows, self.start)
        potential = replace(potential, provenance=self.provenance(labels))
        potential.write(folder.path / POTENTIAL)
        held_out, path = potential.validation.get("held_out", {}), str(folder.path / POTENTIAL)
        folder.summarise(potential=path, labels=len(labels), held_out=held_out)
        return potential


def fit_files(
    paths: list[Path], output: Path | None, config: Path | None, options: Mapping[str, Any]
) -> RunFolder:
    given = given_settings(config, options)
    labels = [label for path in paths for label in read_labels(path)]
    structures = [replace(label, electrons=None).to_atoms() for label in labels]
    folder, settings = continuation.place("fit", paths[0], structures, given, output)
    fitter = Fitter(structures, settings.fit, settings.potential)
    fitter.provenance(labels)  # refuses before anything is written
    for atoms in structures if fitter.start else ():
        cast(Potential, fitter.start).check(atoms)
    folder.open("fit", continuation.digest(structures, settings), settings, [])
    try:
        folder.note_start(["potential"], 0)
        fitter.fit(labels, folder)
    finally:
        folder.close()
    return folder
