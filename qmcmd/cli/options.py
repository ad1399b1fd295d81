"""The options that the commands share."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from ase.data import chemical_symbols

from qmcmd.io.config import nested
from qmcmd.settings import Settings


@dataclass(frozen=True)
class Shared:
    output: Path | None
    config: Path | None
    as_json: bool
    options: dict[str, Any]  # the settings that were given as flags


def _option(name: str, kind: Any, metavar: str | None = None, help: str = "") -> inspect.Parameter:
    """Of a setting, by its dotted name."""
    section, _, key = name.rpartition(".")
    group: Any = Settings.model_fields[section].annotation if section else Settings
    text, word = help or group.model_fields[key].description, key.replace("_", "-")
    names = f"--{word}/--no-{word}" if kind is bool else f"--{word.replace('atures', 'ature')}"
    flag = typer.Option(names, metavar=metavar, help=text, show_default=False)
    name = name.replace(".", "__")
    annotation = Annotated[kind | None, flag]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


NUMBER = re.compile(r"[-+]?([\d.]+(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
Command = Callable[..., None]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
PARAMETERS = [
    _option(
        "output", Path, "DIR", "The run's folder. By default one under runs/, named after the job."
    ),
    _option("config", Path, "FILE.toml", "Settings, which flags override."),
    _option("preset", str, "quick|standard|accurate"),
    _option("ranks", int, "N"),
    _option("seed", int, "N"),
    _option("charge", int, "Q"),
    _option("spin", int, "UP_MINUS_DOWN"),
    _option("pseudopotentials", str, "ccecp|none|FILE"),
    _option("twist", tuple[float, float, float], "A B C"),
    _option("twists", tuple[int, int, int], "NA NB NC"),
    _option("bulk", bool),
    _option("symmetry", bool),
    _option("samples", int, "N"),
    _option("force_error", float, "EV_PER_A"),
    _option("stress_error", float, "GPA"),
    _option("optimization_steps", int, "N"),
    _option("wavefunction", str, "RUN_DIR|hydrogen|scratch"),
    _option("potential", str, "RUN_DIR|FILE|hydrogen"),
    _option("format", str, "NAME"),
    _option("units", str, "angstrom|bohr"),
    _option("elements", str, "SYMBOL ..."),
    inspect.Parameter("as_json", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Json),
]


def with_options(own: dict[str, Any] | None = None) -> Callable[[Command], Command]:
    """Show Typer the shared options in place of the command's `shared` parameter.

    `own` has the type of each further setting that is a flag, by its dotted name.
    """
    options = [*(_option(*each) for each in (own or {}).items()), *PARAMETERS]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {each.name.replace("__", "."): arguments.pop(each.name) for each in options}
            places = [given.pop(name) for name in ("output", "config", "as_json")]
            settings = nested({name: v for name, v in given.items() if v not in (None, [])})
            command(shared=Shared(*places, settings), **arguments)  # type: ignore[call-arg]

        kept = [p for p in inspect.signature(command).parameters.values() if p.name != "shared"]
        wrapper.__signature__ = inspect.Signature([*kept, *options])  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in [*kept, *options]}
        return wrapper

    return decorate


def spread_lists(arguments: list[str]) -> list[str]:
    """`--scales 1 2` as `--scales 1 --scales 2`, since Click has no option of open length."""
    flag = "--temperature" if arguments[:1] == ["learn"] else "--scales"
    spread: list[str] = []
    for word in arguments:
        if spread[-2:-1] == ["--elements"] and word in ("D", *chemical_symbols):
            spread[-1] += f" {word}"
            continue
        follows = spread[-2:-1] == [flag] or (spread and spread[-1].startswith(f"{flag}="))
        spread += [flag, word] if follows and NUMBER.fullmatch(word) else [word]
    return spread
