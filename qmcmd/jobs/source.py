"""Where forces come from. Flows, dynamics, storage and the report see only the frames."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from ase import Atoms

from qmcmd.core import units
from qmcmd.core.progress import Report
from qmcmd.core.pseudopotentials import ccecp, name_of
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.io import checkpoint, hdf5
from qmcmd.io.atoms import is_bulk, read_pseudopotentials, to_system
from qmcmd.io.folder import PSEUDOPOTENTIALS
from qmcmd.io.frame import Frame
from qmcmd.io.potentials import locate
from qmcmd.qmc.engine.remote import RemoteEngine
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.settings import Settings

if TYPE_CHECKING:
    from qmcmd.potential.model import Potential


class ForceSource(Protocol):
    def resume(self, stored: int) -> tuple[int, list[str]]:
        """How many of the folder's `stored` frames it can go on from, and its devices."""

    def prepare(self, atoms: Atoms, settings: Settings) -> None:
        """Whatever a new geometry needs before its forces."""

    def evaluate(self, atoms: Atoms, settings: Settings) -> Frame:
        """At the geometry just prepared: energy and forces, with any noise's covariance."""

    def save(self, frames: int) -> None:
        """Keep what `resume` needs after so many frames."""

    def close(self) -> None: ...


OpenSource = Callable[[Settings, Path | None, Report], ForceSource]


class QuantumMonteCarlo:
    """With `ranks`, the engine lives in this process as one of them; else it starts its own."""

    def __init__(
        self, settings: Settings, folder: Path | None, report: Report, ranks: Ranks | None = None
    ) -> None:
        self._folder, self._leads = folder, ranks is None or ranks.rank == 0
        self._pseudopotentials = read_pseudopotentials(settings)
        if ranks is None:
            self.engine: Any = RemoteEngine(settings, folder, report)
        else:
            from qmcmd.qmc.engine.engine import Engine

            self.engine = Engine(settings, folder, ranks, report)

    def resume(self, stored: int) -> tuple[int, list[str]]:
        begun = stored or (self._folder and checkpoint.exists(self._folder))
        return self.engine.restore() if begun else 0, self.engine.devices()

    def prepare(self, atoms: Atoms, settings: Settings) -> None:
        self.engine.optimize(self._system(atoms, settings), is_bulk(atoms, settings))

    def evaluate(self, atoms: Atoms, settings: Settings) -> Frame:
        measurement = self.engine.measure(*_wanted_errors(settings))
        system = self._system(atoms, settings)
        return self._frame(atoms, system, measurement, self.engine.history())

    def side_by_side(self, structures: list[Atoms], settings: Settings) -> list[Frame]:
        """On a group of ranks each; they are at most the engine's `frames_at_once`."""
        systems = [self._system(atoms, settings) for atoms in structures]
        choices = [is_bulk(atoms, settings) for atoms in structures]
        results = self.engine.side_by_side(
            list(zip(systems, choices, strict=True)), *_wanted_errors(settings)
        )
        each = zip(structures, systems, results, strict=True)
        return [self._frame(atoms, system, *result) for atoms, system, result in each]

    def _frame(
        self, atoms: Atoms, system: System, result: Measurement, history: hdf5.Tree
    ) -> Frame:
        used = (self._pseudopotentials or "ccecp") if system.has_pseudopotentials else "none"
        return Frame.measured(atoms, system, result, history, name_of(used))

    def _system(self, atoms: Atoms, settings: Settings) -> System:
        """The folder keeps the first pseudopotentials that are used."""
        system = to_system(atoms, settings, self._pseudopotentials)
        if system.has_pseudopotentials and self._folder is not None and self._leads:
            text = ccecp() if self._pseudopotentials in (None, "ccecp") else self._pseudopotentials
            if not (path := self._folder / PSEUDOPOTENTIALS).exists():
                hdf5.write_text(path, str(text))
        return system

    def save(self, frames: int) -> None:
        self.engine.save(frames)

    def close(self) -> None:
        self.engine.close()


def _wanted_errors(settings: Settings) -> tuple[float | None, float | None]:
    force, stress = settings.force_error, settings.stress_error
    return force and force / units.FORCE, stress and stress / units.PRESSURE


def load_potential(settings: Settings) -> "Potential":
    assert settings.potential is not None
    path = locate(settings.potential)  # before JAX is imported
    from qmcmd.potential.model import Potential

    return Potential.read(path)


class Learned:
    """A potential has no state, so every stored frame is one to go on from."""

    def __init__(self, settings: Settings, folder: Path | None, report: Report) -> None:
        self.potential = load_potential(settings)

    def resume(self, stored: int) -> tuple[int, list[str]]:
        return stored, ["potential"]

    def prepare(self, atoms: Atoms, settings: Settings) -> None:
        self.potential.check(atoms)

    def evaluate(self, atoms: Atoms, settings: Settings) -> Frame:
        return self.potential.assess(atoms).frame

    def save(self, frames: int) -> None:
        pass

    def close(self) -> None:
        pass
