"""Potentials from labels, written into a run's folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from qmcmd.inputs.config import Settings, resolve
from qmcmd.jobs.job import folder_for
from qmcmd.jobs.source import load_potential
from qmcmd.potential import regression
from qmcmd.potential.labels import read_labels
from qmcmd.potential.model import Potential
from qmcmd.potential.rows import Rows
from qmcmd.storage.folder import RunFolder
from qmcmd.storage.frame import Frame
from qmcmd.storage.potentials import POTENTIAL


class Fitter:
    """Fits a list of labels that may grow. The terms are the start's, or suit the `structures`."""

    def __init__(self, structures: Sequence[Atoms], settings: Settings) -> None:
        self.start = load_potential(settings) if settings.potential else None
        self._basis = (
            self.start.basis
            if self.start
            else regression.basis_for(structures, settings.fit.cutoff, settings.fit.terms)
        )
        self._rows: list[Rows] = []

    def fit(self, frames: Sequence[Frame], folder: RunFolder) -> Potential | None:
        labels = [frame for frame in frames if not frame.failure]
        if not labels:
            return self.start
        network = self.start.network if self.start else None
        self._rows += [Rows.of(self._basis, label, network) for label in labels[len(self._rows) :]]
        potential = regression.fit(self._basis, self._rows, self.start)
        potential.write(folder.path / POTENTIAL)
        summary = {
            "potential": str(folder.path / POTENTIAL),
            "labels": len(labels),
            "held_out": potential.validation.get("held_out", {}),
        }
        folder.note(summary=folder.record().get("summary", {}) | summary)
        return potential


def fit_files(
    paths: list[Path], output: Path | None, config: Path | None, options: Mapping[str, Any]
) -> RunFolder:
    settings = resolve(config, options)
    labels = [label for path in paths for label in read_labels(path)]
    structures = [label.to_atoms() for label in labels]
    folder, digest = folder_for("fit", paths[0], structures, settings, output)
    folder.open("fit", digest, settings, [])
    try:
        folder.note_start(["potential"], 0)
        Fitter(structures, settings).fit(labels, folder)
    finally:
        folder.close()
    return folder
