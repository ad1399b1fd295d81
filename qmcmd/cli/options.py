"""The options that the commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from ase.data import chemical_symbols

from qmcmd.io.config import merge
from qmcmd.settings import Settings


@dataclass(frozen=True)
class Shared:
    output: Path | None
    config: Path | None
    as_json: bool
    options: dict[str, Any]  # the settings that were given as flags

    def with_options(self, **more: Any) -> "Shared":
        return Shared(self.output, self.config, self.as_json, merge(self.options, more))


def _option(name: str, kind: Any, metavar: str | None = None, help: str = "") -> inspect.Parameter:
    text = help or Settings.model_fields[name].description
    names = f"--{name}/--no-{name}" if kind is bool else f"--{name.replace('_', '-')}"
    flag = typer.Option(names, metavar=metavar, help=text, show_default=False)
    annotation = Annotated[kind | None, flag]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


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


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the shared options in place of the command's `shared` parameter."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {parameter.name: arguments.pop(parameter.name) for parameter in PARAMETERS}
        places = [given.pop(name) for name in ("output", "config", "as_json")]
        command(shared=Shared(*places, merge({}, given)), **arguments)  # type: ignore[call-arg]

    own = [each for each in inspect.signature(command).parameters.values() if each.name != "shared"]
    signature = inspect.Signature([*own, *PARAMETERS])
    wrapper.__signature__ = signature  # type: ignore[attr-defined]
    wrapper.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}
    return wrapper


def spread_lists(arguments: list[str]) -> list[str]:
    """`--scales 1 2` as `--scales 1 --scales 2`, since Click has no option of open length."""
    flag = "--temperature" if arguments[:1] == ["learn"] else "--scales"
    spread: list[str] = []
    for word in arguments:
        if spread[-2:-1] == ["--elements"] and word in ("D", *chemical_symbols):
            spread[-1] += f" {word}"
            continue
        follows = spread[-2:-1] == [flag] or (spread and spread[-1].startswith(f"{flag}="))
        spread += [flag, word] if follows and _is_number(word) else [word]
    return spread


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
