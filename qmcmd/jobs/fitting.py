"""Labels into the potential of a run's folder, with the wave function that made them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ase import Atoms

from qmcmd.core.progress import Event, Report
from qmcmd.errors import InputError
from qmcmd.io.atoms import to_system
from qmcmd.io.folder import POTENTIAL, RunFolder
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import is_condensed
from qmcmd.io.hdf5 import Tree
from qmcmd.potential.model import Potential
from qmcmd.potential.source import load_potential
from qmcmd.potential.training.fitter import Fitter
from qmcmd.qmc.engine import transfer
from qmcmd.qmc.engine.band_forces import BandForces
from qmcmd.settings import CalculationSettings, Settings


class Fitting:
    """What `fit` and `learn` share. `sources` are the folders of the runs that made the labels."""

    def __init__(
        self,
        structures: Sequence[Atoms],
        settings: Settings,
        folder: RunFolder,
        sources: list[Path],
    ) -> None:
        self._folder, self._sources, self._seed = folder, sources, settings.seed
        start = load_potential(settings.potential) if settings.potential else None
        self.fitter = Fitter(structures, settings.fit, start, folder.path)

    def fit(self, labels: Sequence[Frame]) -> Potential:
        potential, model = self.fitter.fit(labels), self.wave_function(labels)
        is_own = model and model["origin"] != transfer.SHIPPED_NAME
        potential = replace(potential, wavefunction=model if is_own else None)
        potential.write(path := self._folder.path / POTENTIAL)
        self._folder.summarise(
            potential=str(path),
            model=potential.description,
            labels=len(labels),
            held_out=potential.validation.get("held_out", {}),
        )
        return potential

    def wave_function(self, labels: Sequence[Frame]) -> Tree | None:
        """A model that serves all the labels, if they are qmcmd's own of solids or liquids."""
        structures = [label.bare_atoms() for label in (*self.fitter.old, *labels)]
        if not (all(label.electrons for label in labels) and all(map(is_condensed, structures))):
            return None
        provenance, start = self.fitter.provenance(labels), self.fitter.start
        text = provenance.text or provenance.pseudopotentials
        try:
            systems = [to_system(x, CalculationSettings(pseudopotentials=text)) for x in structures]
        except InputError:
            return None
        return transfer.serving_all(systems, self._sources, start.wavefunction if start else None)

    def train(
        self,
        labels: Sequence[Frame],
        so_far: Potential,
        minutes: float | None,
        report: Report,
        saved: Callable[[], None] = lambda: None,
    ) -> None:
        model, every = self.wave_function(labels), (*self.fitter.old, *labels)
        bands = BandForces(model, [label.bare_atoms() for label in every]) if model else None
        source = "a teacher on the wave function's bands" if bands else "the labels"
        report(Event(f"Training a network on {source}."))
        self.fitter.train(labels, so_far, bands, minutes, self._seed, report, saved)
