"""Where forces come from. Flows, dynamics, storage and the report see only the frames."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from ase import Atoms

from qmcmd.core import units
from qmcmd.core.progress import Report
from qmcmd.inputs.atoms import to_system
from qmcmd.inputs.config import Settings
from qmcmd.launch.remote import RemoteEngine
from qmcmd.parallel.ranks import Ranks
from qmcmd.storage import checkpoint
from qmcmd.storage.frame import Frame


class ForceSource(Protocol):
    def resume(self, stored: int) -> tuple[int, list[str]]:
        """How many of the folder's `stored` frames it can go on from, and its devices."""

    def prepare(self, atoms: Atoms, settings: Settings) -> None:
        """Whatever a new geometry needs before its forces."""

    def evaluate(self, atoms: Atoms, settings: Settings) -> Frame:
        """At the geometry just prepared: at least the energy, forces and their covariance."""

    def save(self, frames: int) -> None:
        """Keep what `resume` needs after so many frames."""

    def close(self) -> None: ...


OpenSource = Callable[[Settings, Path | None, Report], ForceSource]


class QuantumMonteCarlo:
    """With `ranks`, the engine lives in this process as one of them; else it starts its own."""

    def __init__(
        self, settings: Settings, folder: Path | None, report: Report, ranks: Ranks | None = None
    ) -> None:
        self._folder = folder
        if ranks is None:
            self.engine: Any = RemoteEngine(settings, folder, report)
        else:
            from qmcmd.engine.engine import Engine

            self.engine = Engine(settings, folder, ranks, report)

    def resume(self, stored: int) -> tuple[int, list[str]]:
        begun = stored or (self._folder and checkpoint.exists(self._folder))
        return self.engine.restore() if begun else 0, self.engine.devices()

    def prepare(self, atoms: Atoms, settings: Settings) -> None:
        self.engine.optimize(to_system(atoms, settings))

    def evaluate(self, atoms: Atoms, settings: Settings) -> Frame:
        force, stress = settings.force_error, settings.stress_error
        wanted = force and force / units.FORCE, stress and stress / units.PRESSURE
        return Frame.measured(atoms, self.engine.measure(*wanted), self.engine.history())

    def save(self, frames: int) -> None:
        self.engine.save(frames)

    def close(self) -> None:
        self.engine.close()
