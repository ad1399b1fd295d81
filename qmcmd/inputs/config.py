"""Settings: flags override the file, and the file overrides the preset."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from qmcmd.core.settings import SettingsGroup
from qmcmd.errors import InputError
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.inputs.migration import migrated
from qmcmd.inputs.text import plain_exponents, read_text
from qmcmd.optimization.settings import OptimizationSettings
from qmcmd.sampling.settings import SamplingSettings
from qmcmd.wavefunction.settings import WaveFunctionSettings

Model = TypeVar("Model", bound=BaseModel)
GridSize = Annotated[int, Field(ge=1, le=16)]

DAMPING, LANGEVIN_FRICTION = 0.2, 0.02  # 1 / fs, without a temperature and with one
PRESETS: dict[str, dict[str, Any]] = {
    "quick": {
        "sampling": {"walkers": 256, "samples": 8192, "twist_span": 400},
        "optimization": {"most_steps": 100, "tolerance": 5e-4, "warm_steps": 8},
    },
    "standard": {},
    "accurate": {
        "sampling": {"walkers": 1024, "samples": 524_288, "twist_span": 7600},
        "optimization": {"most_steps": 3000, "tolerance": 1e-5, "warm_steps": 30},
    },
}


class DynamicsSettings(SettingsGroup):
    steps: int | None = Field(default=None, ge=0, le=10**7)
    """Time steps. The start is stored as a frame too."""
    timestep: float = Field(default=0.5, gt=0, le=20)
    """In fs."""
    friction: float | None = Field(default=None, ge=0)
    """In 1/fs. By default 0.2 for damped dynamics; at a temperature, the phase decides."""
    temperature: float | None = Field(default=None, gt=0, le=1e6)
    """In K. Turns on Langevin dynamics."""
    pressure: float | None = Field(default=None, ge=-1e3, le=1e6)
    """In GPa. The cell then changes its volume, and keeps its shape."""
    every: int = Field(default=1, ge=1, le=10**7)
    """Time steps from one stored frame to the next."""


class RelaxationSettings(SettingsGroup):
    steps: int = Field(default=60, ge=0, le=10**5)
    """Most moves before the relaxation gives up. With a potential, by default 2000."""
    pressure: float | None = None
    """In GPa. Relaxes the cell too."""


class EquationOfStateSettings(SettingsGroup):
    scales: tuple[Annotated[float, Field(ge=0.3, le=3)], ...] = (0.99, 1.0, 1.01)
    """Factors on all lengths."""


class LearningSettings(SettingsGroup):
    temperatures: tuple[Annotated[float, Field(gt=0, le=1e6)], ...] = ()
    """In K. Every structure is explored at each."""
    minutes: float | None = Field(default=None, gt=0)
    """The time limit, over all starts of the run."""
    target_error: float | None = Field(default=None, gt=0)
    """Stop once the force error on labels that were left out is below this, in eV/Å."""
    steps: int = Field(default=1000, ge=10, le=10**6)
    """Time steps of exploration for each label."""


class FitSettings(SettingsGroup):
    cutoff: float | None = Field(default=None, ge=1, le=10)
    """In Å. By default the radius that holds 48 atoms, and at most 4.5 bonds or 6 Å."""
    terms: int = Field(default=200, ge=1, le=4000)
    """Of the expansion, over all elements. Those for pairs are always kept."""


class Settings(SettingsGroup):
    format_version: Literal[2] = 2
    """Of the settings file."""
    preset: Literal["quick", "standard", "accurate"] = "standard"
    """Sets the numbers of walkers, samples and optimisation steps."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """With the same settings and ranks, the same seed gives the same numbers on one kind of CPU."""
    ranks: int = Field(default=1, ge=1, le=4096)
    """MPI ranks."""
    charge: int | None = None
    """Net charge of a molecule. By default the structure's."""
    spin: int | Literal["lowest"] | None = None
    """Up minus down electrons. By default the structure's, else the ground state's."""
    pseudopotentials: str | None = None
    """`ccecp`, `none` or a file in NWChem's format. By default `ccecp` if an atom is past Li."""
    twist: tuple[float, float, float] | None = None
    """In fractions of the reciprocal vectors. With `twists`, it shifts the grid."""
    twists: tuple[GridSize, GridSize, GridSize] | Literal["auto"] | None = None
    """A Monkhorst-Pack grid of twists to average over. With `bulk`, by default `auto`."""
    bulk: bool | None = None
    """Choose twists and add size corrections. On for a solid or liquid, unless twists are given."""
    symmetry: bool = True
    """With `bulk`, reduce the twists by the crystal's symmetry, and symmetrise the results."""
    opposite_twist: bool = False
    """Put the down spins at minus the up spins' twist."""
    samples: int | None = Field(default=None, ge=1, le=10**12)
    """Per force evaluation, over all ranks and twists. With a wanted error, the least taken."""
    force_error: float | None = Field(default=None, gt=0)
    """Sample until every force component has this error, in eV/Å."""
    stress_error: float | None = Field(default=None, gt=0)
    """Sample until every stress component has this error, in GPa."""
    optimization_steps: int | None = Field(default=None, ge=0, le=10**7)
    """At the first geometry. By default the stopping rule decides."""
    wavefunction: str | None = None
    """The start: a run's folder, `hydrogen` or `scratch`. By default `hydrogen` if it applies."""
    potential: str | None = None
    """A learned potential in place of QMC: a run's folder, a file, or `hydrogen`."""
    format: str | None = None
    """ASE's name for the structure's format, or `ipi`. By default it is detected."""
    units: Literal["angstrom", "bohr"] | None = None
    """Of the lengths in the structure file. By default what its format says."""
    elements: str | None = None
    """The element of each type number in the structure file, in order, such as `O H`."""

    network: WaveFunctionSettings = WaveFunctionSettings()
    sampling: SamplingSettings = SamplingSettings()
    optimization: OptimizationSettings = OptimizationSettings()
    estimators: EstimatorSettings = EstimatorSettings()
    md: DynamicsSettings = DynamicsSettings()
    relax: RelaxationSettings = RelaxationSettings()
    eos: EquationOfStateSettings = EquationOfStateSettings()
    learn: LearningSettings = LearningSettings()
    fit: FitSettings = FitSettings()

    @property
    def grid(self) -> tuple[int, int, int] | Literal["auto"]:
        return self.twists or ("auto" if self.bulk else (1, 1, 1))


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
        return migrated(tomllib.loads(plain_exponents(text)))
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
