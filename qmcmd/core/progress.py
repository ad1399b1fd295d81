"""Progress on standard error: bars on a terminal, plain lines in a log."""

import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

SECONDS_BETWEEN_LINES = 15
TIME_UNITS = (86_400, "days"), (3600, "h"), (60, "min"), (1, "s")


class Event(NamedTuple):
    """A line to print, or with a `stage`, how far that has come. A line may count frames."""

    text: str
    stage: str | None = None
    done: int = 0
    total: int = 0


Report = Callable[[Event], None]


def silent(event: Event) -> None:
    pass


def method_text(method: dict[str, str]) -> str:
    return "\n".join(f"  {name}: {text}" for name, text in method.items())


class Forecast:
    """How long a stage will still take, at its pace since the first report, which compiles."""

    def __init__(self) -> None:
        self._first: dict[str | None, tuple[float, int]] = {}
        self._done: dict[str | None, int] = {}

    def __call__(self, event: Event, now: float) -> str:
        if not event.total:
            return ""
        if event.done < self._done.get(event.stage, math.inf):
            self._first[event.stage] = now, event.done
        (since, before), self._done[event.stage] = self._first[event.stage], event.done
        if not before < event.done < event.total:
            return ""
        seconds = (now - since) * (event.total - event.done) / (event.done - before)
        size, unit = next((each for each in TIME_UNITS if seconds >= 2 * each[0]), TIME_UNITS[-1])
        return f"about {math.ceil(seconds / size)} {unit} left"


class Display:
    """A `Report` that draws."""

    def __init__(self) -> None:
        self._bar: Progress | None = None
        self._last_line, self._forecast = time.monotonic(), Forecast()

    def __call__(self, event: Event) -> None:
        if left := self._forecast(event, time.monotonic()):
            event = event._replace(text=", ".join(filter(None, [event.text, left])))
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
            columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
            note = TextColumn("{task.fields[note]}", markup=False)
            self._bar = Progress(
                "{task.description}", *columns, note, console=Console(stderr=True), transient=True
            )
            self._bar.add_task(str(event.stage), note="")
            self._bar.start()
        task = self._bar.task_ids[0]
        self._bar.update(task, completed=event.done, total=event.total, note=event.text)
