"""Progress on standard error: bars on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

SECONDS_BETWEEN_LINES = 15


class Event(NamedTuple):
    """A line to print, or with a `stage`, how far that stage has come."""

    text: str
    stage: str | None = None
    done: int = 0
    total: int = 0


Report = Callable[[Event], None]


def silent(event: Event) -> None:
    pass


def method_text(method: dict[str, str]) -> str:
    return "\n".join(f"  {name}: {text}" for name, text in method.items())


class Display:
    """A `Report` that draws."""

    def __init__(self) -> None:
        self._bar: Progress | None = None
        self._last_line = time.monotonic()

    def __call__(self, event: Event) -> None:
        if event.stage is None:
            self.close()
            self._print(event.text)
        elif sys.stderr.isatty():
            self._draw(event)
        elif time.monotonic() - self._last_line > SECONDS_BETWEEN_LINES:
            self._print(f"  {event.stage} {event.done}/{event.total} {event.text}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _print(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)
        self._last_line = time.monotonic()

    def _draw(self, event: Event) -> None:
        if self._bar is not None and self._bar.tasks[0].description != event.stage:
            self.close()
        if self._bar is None:
            columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
            note = TextColumn("{task.fields[note]}", markup=False)
            self._bar = Progress(
                "{task.description}", *columns, note, console=Console(stderr=True), transient=True
            )
            self._bar.add_task(str(event.stage), note="")
            self._bar.start()
        task = self._bar.task_ids[0]
        self._bar.update(task, completed=event.done, total=event.total, note=event.text)
