"""A sequence of geometries computed by one engine, and stored as they come."""

from types import TracebackType
from typing import Any, Self

from ase import Atoms

from qmcmd import units
from qmcmd.atoms import to_system
from qmcmd.config import Settings
from qmcmd.engine.remote import RemoteEngine
from qmcmd.errors import InputError
from qmcmd.frame import Frame
from qmcmd.io import checkpoint
from qmcmd.io.folder import RESULTS, RunFolder
from qmcmd.parallel import Ranks
from qmcmd.progress import Display, Event, Report, silent


class Run:
    """Continues from the folder's checkpoint, if it has one. The caller has opened the folder.

    With `ranks`, the engine lives in this process as one of them; otherwise it starts its own.
    """

    def __init__(
        self,
        settings: Settings,
        folder: RunFolder | None,
        ranks: Ranks | None = None,
        quiet: bool = False,
        greeting: str = "",
    ) -> None:
        self.settings, self.folder, self._ranks = settings, folder, ranks
        self._leads = ranks is None or ranks.rank == 0
        self._display = Display()
        self.report: Report = self._display if self._leads and not quiet else silent
        self.frames: list[Frame] = []
        self.engine: Any = None
        self.say(greeting)
        try:
            self.restart()
        except BaseException:
            self.close()
            raise

    def restart(self) -> None:
        """Start a new engine from the last checkpoint."""
        if self.engine is not None:
            self.engine.close()
        path = None if self.folder is None else self.folder.path.resolve()
        stored = [] if self.folder is None else self.folder.frames()
        if self._ranks is None:
            self.engine = RemoteEngine(self.settings, path, self.report)
        else:
            from qmcmd.engine.engine import Engine

            self.engine = Engine(self.settings, path, self._ranks, self.report)
        if self.folder is None or path is None:
            return
        if stored or checkpoint.exists(path):
            count = self.engine.restore()
            if count > len(stored):
                raise InputError(
                    f"{path / RESULTS} lacks frames that the checkpoint has behind it."
                )
            # A frame that was stored just before an interruption is computed again, to the bit.
            self.frames = stored[:count]
            self.say(f"Resuming {self.folder.path} after {count} frames.")
        devices = self.engine.devices()
        if self._leads:
            self.folder.note_start(devices, len(self.frames))
            self.folder.rewrite_trajectory(self.frames)

    def optimize(self, atoms: Atoms) -> None:
        self.engine.optimize(to_system(atoms, self.settings))

    def measure(
        self, atoms: Atoms, force_error: float | None = None, stress_error: float | None = None
    ) -> Frame:
        """At the geometry just optimised. The errors, in eV/Å and GPa, override the settings."""
        force, stress = (
            force_error or self.settings.force_error,
            stress_error or self.settings.stress_error,
        )
        result = self.engine.measure(
            force and force / units.FORCE, stress and stress / units.PRESSURE
        )
        return Frame.measured(atoms, result, self.engine.history())

    def store(self, frame: Frame) -> None:
        """Results first, then the checkpoint that counts them."""
        index = len(self.frames)
        if self.folder is not None and self._leads:
            self.folder.append(index, frame)
        self.engine.save(index + 1)
        self.frames.append(frame)
        self.say(f"Frame {index}: {frame}")
        for warning in frame.warnings:
            self.say(f"Warning: {warning}")

    def say(self, text: str) -> None:
        self.report(Event(text))

    def close(self) -> None:
        try:
            if self.engine is not None:
                self.engine.close()
        finally:
            self._display.close()
            if self.folder is not None:
                self.folder.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self.close()
