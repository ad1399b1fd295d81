"""Settings: flags override the file, and the file overrides the preset."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from qmcmd.errors import InputError
from qmcmd.io.migration import migrated_settings
from qmcmd.io.text import plain_exponents, read_text
from qmcmd.settings import PRESETS, Settings

Model = TypeVar("Model", bound=BaseModel)


def given_settings(config: str | Path | None, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """From a TOML file and from options, in which None means not given."""
    return merge(read_file(Path(config)) if config is not None else {}, options or {})


def resolve(config: str | Path | None = None, options: Mapping[str, Any] | None = None) -> Settings:
    given = given_settings(config, options)
    preset = PRESETS.get(str(given.get("preset", "standard")), {})
    return validated(Settings, merge(preset, given))


def read_file(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    try:
        return migrated_settings(tomllib.loads(plain_exponents(text)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for name, value in overrides.items():
        if isinstance(value, Mapping):
            below = merged.get(name)
            merged[name] = merge(below if isinstance(below, Mapping) else {}, value)
        elif isinstance(value, np.ndarray | np.generic):
            merged[name] = value.tolist()
        elif value is not None:
            merged[name] = str(value) if isinstance(value, Path) else value
    return merged


def flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted name."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        inner = value.items() if isinstance(value, Mapping) else [(None, value)]
        flat |= {name if key is None else f"{name}.{key}": each for key, each in inner}
    return flat


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in flat.items():
        section, _, key = name.rpartition(".")
        (values.setdefault(section, {}) if section else values)[key] = value
    return values


def validated(model: type[Model], values: Mapping[str, Any]) -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = dict.fromkeys(_explain(model, problem) for problem in error.errors())
        raise InputError(" ".join(problems)) from None


def setting_names(model: type[BaseModel]) -> list[str]:
    """Dotted names of all settings and sections."""
    names = []
    for name, field in model.model_fields.items():
        names.append(name)
        if isinstance(field.default, BaseModel):
            names += [f"{name}.{inner}" for inner in setting_names(type(field.default))]
    return names


def _explain(model: type[BaseModel], problem: Any) -> str:
    known = setting_names(model)
    path = [str(part) for part in problem["loc"]]
    if problem["type"] != "extra_forbidden":
        name = next((n for n in (".".join(path[:2]), path[0]) if n in known), path[0])
        return f"Setting `{name}` cannot be {problem['input']!r}: {problem['msg']}."
    name = ".".join(path)
    by_last_part = {each.rpartition(".")[2]: each for each in reversed(known)}
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.8) or [
        by_last_part[match] for match in difflib.get_close_matches(path[-1], by_last_part, n=1)
    ]
    return f"Unknown setting `{name}`." + (f" Did you mean `{close[0]}`?" if close else "")
