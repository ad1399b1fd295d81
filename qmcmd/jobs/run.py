"""A sequence of geometries computed by one source of forces, and stored as they come."""

import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from ase import Atoms

from qmcmd.core.progress import Display, Event, Report, method_text, silent
from qmcmd.dynamics.source import ForceSource, Task
from qmcmd.errors import ExtrapolationError, InputError
from qmcmd.io.folder import RESULTS, RunFolder
from qmcmd.io.frame import Frame
from qmcmd.settings import CalculationSettings, DynamicsSettings


def directly(name: str, work: Callable[[], Any]) -> Any:
    """The `Task` of a job that no orchestrator watches."""
    return work()


class Run(AbstractContextManager["Run"]):
    """Continues from what the folder holds. The caller has opened the folder.

    Where every rank has a `Run`, only the one that `leads` writes. `method` adds to the source's.
    """

    def __init__(
        self,
        settings: CalculationSettings,
        folder: RunFolder | None,
        source: ForceSource,
        greeting: str = "",
        task: Task = directly,
        method: dict[str, str] | None = None,
        leads: bool = True,
        quiet: bool = False,
    ) -> None:
        self.settings, self.folder, self.source, self.task = settings, folder, source, task
        self._leads, self._method, self._display = leads, method or {}, Display()
        self.report: Report = self._display if leads and not quiet else silent
        self.count = 0  # of the frames so far
        self.planned = 0  # frames in all, where the job knows that
        self._latest: Sequence[Frame] = ()
        self._warned: set[str] = set()
        self._noted: object = None
        self.say("\n".join(filter(None, [greeting, method_text(self._method)])))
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
        """Open the source anew, from its last checkpoint."""
        self.source.close()
        folder = self.folder
        stored, path = (len(folder.frames()), folder.path.resolve()) if folder else (0, None)
        # A frame that was stored just before an interruption is computed again, to the bit.
        self.count = self.source.open(path, stored, self.report, self.task)
        if folder and self.count > stored:
            raise InputError(f"{folder.path / RESULTS} lacks frames that the checkpoint counts.")
        if folder and self._leads:
            if folder.record()["starts"]:
                self.say(f"Resuming {folder.path} after {self.count} frames.")
            folder.note_start(self.source.devices, self.count)
            folder.rewrite_trajectory(self.frames)
            self._note_method(folder)

    def measure(self, *structures: Atoms, **errors: float) -> list[Frame]:
        """`force_error` and `stress_error` override the run's."""
        found = self.source.evaluate(structures, self.settings.model_copy(update=errors))
        return [each.assess().frame for each in found]

    def within_domain(self, frame: Frame) -> Frame:
        """A lone geometry is held to what the end of damped dynamics is."""
        if text := self.source.departure([frame], frame.bare_atoms(), DynamicsSettings()):
            raise ExtrapolationError(text)
        return frame

    def store(self, *frames: Frame) -> None:
        """Results first, then the checkpoint that counts them."""
        numbered = list(enumerate(frames, self.count))
        if self.folder is not None and self._leads:
            for index, frame in numbered:
                self.folder.append(index, frame)
            self._note_method(self.folder)
        self.source.save(self.count + len(frames))
        self.count, self._latest = self.count + len(frames), frames
        for index, frame in numbered:
            self.report(Event(f"Frame {index}: {frame}", None, index + 1, self.planned))
            self.warn(*frame.warnings)

    def store_block(self, frames: list[Frame]) -> None:
        """Frames of the same atoms that come too fast to be written or announced one by one."""
        if frames and self.folder is not None:
            self.folder.append(self.count, *frames)
        self.count += len(frames)

    def _note_method(self, folder: RunFolder) -> None:
        if (record := self.source.record) and record != self._noted:
            folder.note(**record | {"method": record["method"] | self._method})
            self._noted = record

    def say(self, text: str) -> None:
        self.report(Event(text))

    def warn(self, *warnings: str) -> None:
        """Each kind is said once per run, whatever its numbers. Every frame keeps its own."""
        for warning in warnings:
            kind = re.sub(r"[\d.]+|force on atom \d+|stress", "", warning)
            if kind not in self._warned:
                self._warned.add(kind)
                self.say(f"Warning: {warning}")

    def close(self) -> None:
        try:
            self.source.close()
        finally:
            self._display.close()
            if self.folder is not None:
                self.folder.close()

    def __exit__(self, *exception: object) -> None:
        self.close()
