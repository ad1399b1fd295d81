"""Thermodynamic averages of a trajectory, and the rest of its summary."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcmd.analysis.diffusion import Paths
from qmcmd.analysis.structure import molecular_fractions, pair_correlations
from qmcmd.core import lattice, statistics
from qmcmd.core.estimate import Estimate
from qmcmd.core.statistics import FEWEST_INDEPENDENT
from qmcmd.dynamics import rescaling
from qmcmd.dynamics.freedom import DegreesOfFreedom
from qmcmd.io.atoms import has_bond_constraints
from qmcmd.io.frame import Frame
from qmcmd.settings import DynamicsSettings

UNITS = {
    "energy": "eV",
    "energy_per_atom": "eV",
    "pressure": "GPa",
    "temperature": "K",
    "volume": "Å³",
    "density": "g/cm³",
    "rs": "bohr, of all electrons",
    "molecular_share": "of the atoms",
    "diffusion": "Å²/fs",
}
HEADING = "Averages of frames {first_frame} to {last_frame}, with the nuclei's motion included:"
FEWEST_FOR_STRUCTURE = 16
RELAXATIONS = 1.5  # of a thermostat or barostat, between independent values at least
SPARE = 2  # on the steps that a run is told to take, since a short run understates its correlation


def summarise(frames: Sequence[Frame], settings: DynamicsSettings, start: Atoms) -> dict[str, Any]:
    """`averages` after equilibration; and of a run in a cell, its curves. Ready for JSON.

    An average is None unless the run holds enough independent values to tell its error.
    """
    if len(frames) < 2:
        return {"averages": None}
    series = _series(frames, DegreesOfFreedom(start, settings.temperature is not None))
    if has_bond_constraints(start):
        series.pop("pressure", None)  # it lacks their virial
    potential, is_conserved = series.pop("potential"), is_microcanonical(settings)
    watched = [potential, *(values for name, values in series.items() if name != "energy")]
    found = statistics.first_equilibrated(np.transpose(watched))
    first = min(len(frames) // 2, len(frames) - 2) if found is None else found

    # A run that is lucky enough to hide its correlation still has that of its own controls.
    interval = settings.timestep * settings.every
    thermostat, controls = (time / interval for time in _shortest_correlations(settings))
    watched += [] if is_conserved else [series["energy"]]
    slowest = max(statistics.inefficiency(np.transpose(watched)[first:]).max(), controls, 1)
    means = {
        name: statistics.correlated_mean(values[first:], slowest) for name, values in series.items()
    }
    is_long_enough = found is not None and not np.isnan(means["temperature"].error)
    if settings.temperature:  # which holds whatever the slow changes of the structure
        own = max(float(statistics.inefficiency(series["temperature"][first:])), thermostat)
        means["temperature"] = statistics.correlated_mean(series["temperature"][first:], own)
    if is_conserved:
        means["energy"] = Estimate(series["energy"][first:].mean(), series["energy"][first:].std())

    curves: dict[str, Any] = {}
    kept, has_barostat = frames[first:], settings.pressure is not None
    if start.pbc.any() and len(kept) >= FEWEST_FOR_STRUCTURE:
        by_parts = 0 if start.constraints else settings.temperature or 0
        curves["pair_correlation"] = pair_correlations(kept, by_parts, slowest)
        paths = Paths(frames[0], kept, interval)
        curves["mean_square_displacement"] = paths.mean_square_displacement()
        # Under a barostat, diffusion follows the slow volume behind its own fast noise.
        is_told = _leaves_diffusion(settings, frames[0]) and (is_long_enough or not has_barostat)
        if is_told and (diffusion := paths.diffusion()):
            means["diffusion"] = diffusion
        fractions, stride = molecular_fractions(kept, settings)
        if len(fractions) > 1:
            own = max(float(statistics.inefficiency(fractions)), slowest / stride)
            means["molecular_share"] = statistics.correlated_mean(fractions, own)
            if np.isnan(means["molecular_share"].error):
                is_long_enough, slowest = False, own * stride
    means = {} if found is None else {n: e for n, e in means.items() if not np.isnan(e.error)}
    if "volume" in series and not has_barostat:
        means["volume"] = Estimate(series["volume"][0], 0.0)
    means |= _intensive(means, start)

    averages: dict[str, Any] = {}
    for name in UNITS:
        mean, error = map(float, means[name]) if name in means else (None, None)
        averages |= {name: mean, f"{name}_error": error}
    needed = max(first + SPARE * FEWEST_INDEPENDENT * slowest, 1.5 * len(frames))
    averages |= {
        "first_frame": first,
        "last_frame": len(frames) - 1,
        "equilibrated": found is not None,
        "steps_needed": None if is_long_enough else _rounded_up(needed) * settings.every,
    }
    return {"averages": averages, **curves}


def is_microcanonical(settings: DynamicsSettings) -> bool:
    return settings.temperature is None and settings.friction == 0 and settings.pressure is None


def lines(averages: dict[str, Any] | None) -> list[str]:
    if not averages:
        return []
    found = []
    for name, unit in UNITS.items():
        if (mean := averages.get(name)) is not None:
            title = name.replace("share", "fraction").replace("_", " ")
            found.append(f"  {title} {Estimate(mean, averages[f'{name}_error'])} {unit}")
    if found:
        found.insert(0, HEADING.format(**averages))
    if needed := averages.get("steps_needed"):
        fault = "too short" if averages["equilibrated"] else "not in equilibrium yet, and too short"
        found.append(
            f"The run is {fault} for {'further ' * bool(found)}averages with error bars. It needs "
            f"about {needed} steps or more; the same command with --steps {needed} continues it."
        )
    elif not averages["equilibrated"]:
        found.append("The run is not in equilibrium yet.")
    return found


def _intensive(means: dict[str, Estimate], atoms: Atoms) -> dict[str, Estimate]:
    found = {"energy_per_atom": means["energy"].scaled(1 / len(atoms))} if "energy" in means else {}
    if "volume" in means:
        volume, error = means["volume"]
        density = atoms.get_masses().sum() * 1e27 / units.kg / volume
        rs = np.cbrt(3 * volume / (4 * np.pi * atoms.numbers.sum())) / units.Bohr
        found["density"] = Estimate(density, density * error / volume)
        found["rs"] = Estimate(rs, rs * error / volume / 3)
    return found


def _series(frames: Sequence[Frame], freedom: DegreesOfFreedom) -> dict[str, np.ndarray]:
    """Energy and pressure include the nuclei's motion."""

    def row(frame: Frame) -> tuple[float, ...]:
        kinetic = np.sum(frame.momenta**2 / frame.masses[:, None]) / 2
        volume = np.nan if frame.cell is None else lattice.volume(frame.cell)
        virial = frame.estimates.get("pressure", (np.nan,))[0]
        temperature = freedom.temperature(frame.positions, frame.momenta)
        return frame.estimates["energy"].mean, kinetic, temperature, volume, virial

    rows = np.fromiter(map(row, frames), (float, 5), len(frames))
    potential, kinetic, temperatures, volumes, virial = rows.T
    series = {"potential": potential, "energy": potential + kinetic, "temperature": temperatures}
    if "pressure" in frames[0].estimates:
        ideal = freedom.count * units.kB * temperatures / (3 * volumes) / units.GPa
        series |= {"pressure": ideal + virial, "volume": volumes}
    return series


def _shortest_correlations(settings: DynamicsSettings) -> tuple[float, float]:
    """In fs, between independent values: under the thermostat, and with the barostat too."""
    friction = settings.first_friction
    thermostat = RELAXATIONS / friction if settings.temperature and friction else 0.0
    volume = 0.0 if settings.pressure is None else RELAXATIONS * rescaling.BAROSTAT_TIME / units.fs
    return thermostat, max(thermostat, volume)


def _leaves_diffusion(settings: DynamicsSettings, frame: Frame) -> bool:
    """Whether no friction slows the atoms but one that the user chose."""
    if settings.temperature is None:
        return settings.friction == 0
    return settings.friction is not None or frame.force_covariance is None


def _rounded_up(count: float) -> int:
    """To two digits."""
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
