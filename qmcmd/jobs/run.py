"""A sequence of geometries computed by one source of forces, and stored as they come."""

import re
from collections.abc import Sequence
from typing import Self

from ase import Atoms

from qmcmd.core.progress import Display, Event, Report, silent
from qmcmd.errors import InputError
from qmcmd.io.folder import RESULTS, RunFolder
from qmcmd.io.frame import Frame
from qmcmd.jobs.source import ForceSource, OpenSource
from qmcmd.settings import Settings


class Run:
    """Continues from what the folder holds. The caller has opened the folder.

    Where every rank has a `Run`, only the one that `leads` writes.
    """

    source: ForceSource

    def __init__(
        self,
        settings: Settings,
        folder: RunFolder | None,
        open_source: OpenSource,
        greeting: str = "",
        leads: bool = True,
        quiet: bool = False,
    ) -> None:
        self.settings, self.folder, self._leads = settings, folder, leads
        self._open_source, self._display = open_source, Display()
        self.report: Report = self._display if leads and not quiet else silent
        self.count = 0  # of the frames so far
        self._latest: Sequence[Frame] = ()
        self._warned: set[str] = set()
        self.say(greeting)
        try:
            self.restart()
        except BaseException:
            self.close()
            raise

    @property
    def frames(self) -> Sequence[Frame]:
        """Read from the folder on demand. Without one, only the latest are kept."""
        return self._latest if self.folder is None else self.folder.frames(self.count)

    def restart(self) -> None:
        """Start a new source from the last checkpoint."""
        self._close_source()
        folder = self.folder
        stored, path = (
            (0, None) if folder is None else (len(folder.frames()), folder.path.resolve())
        )
        self.source = self._open_source(self.settings, path, self.report)
        if folder is None:
            return
        count, devices = self.source.resume(stored)
        if count > stored:
            raise InputError(f"{folder.path / RESULTS} lacks frames that the checkpoint counts.")
        # A frame that was stored just before an interruption is computed again, to the bit.
        self.count = count
        if self._leads:
            if folder.record()["starts"]:
                self.say(f"Resuming {folder.path} after {count} frames.")
            folder.note_start(devices, count)
            folder.rewrite_trajectory(self.frames)

    def optimize(self, atoms: Atoms) -> None:
        self.source.prepare(atoms, self.settings)

    def measure(self, atoms: Atoms, **errors: float | None) -> Frame:
        """At the geometry just optimised; `force_error` and `stress_error` override the run's."""
        given = {name: error for name, error in errors.items() if error}
        return self.source.evaluate(atoms, self.settings.model_copy(update=given))

    def store(self, *frames: Frame) -> None:
        """Results first, then the checkpoint that counts them."""
        numbered = list(enumerate(frames, self.count))
        if self.folder is not None and self._leads:
            for index, frame in numbered:
                self.folder.append(index, frame)
        self.source.save(self.count + len(frames))
        self.count, self._latest = self.count + len(frames), frames
        for index, frame in numbered:
            self.say(f"Frame {index}: {frame}")
            for warning in filter(self.is_news, frame.warnings):
                self.say(f"Warning: {warning}")

    def is_news(self, warning: str) -> bool:
        """A warning is said once per run, whatever its numbers. Every frame keeps its own."""
        kind, known = re.sub(r"[\d.]+|force on atom \d+|stress", "", warning), len(self._warned)
        self._warned.add(kind)
        return len(self._warned) > known

    def store_block(self, frames: list[Frame]) -> None:
        """Frames of a potential, which come too fast to be written or announced one by one."""
        if frames and self.folder is not None:
            self.folder.append(self.count, *frames)
        self.count += len(frames)

    def say(self, text: str) -> None:
        self.report(Event(text))

    def _close_source(self) -> None:
        if hasattr(self, "source"):
            self.source.close()

    def close(self) -> None:
        try:
            self._close_source()
        finally:
            self._display.close()
            if self.folder is not None:
                self.folder.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
