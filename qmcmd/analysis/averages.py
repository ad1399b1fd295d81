"""Thermodynamic averages of a trajectory, and the rest of its summary."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcmd.analysis import beads
from qmcmd.analysis.diffusion import Paths
from qmcmd.analysis.series import series_of
from qmcmd.analysis.structure import molecular_fractions, pair_correlations, structure_factor
from qmcmd.core import lattice, statistics
from qmcmd.core.estimate import Estimate
from qmcmd.core.statistics import FEWEST_INDEPENDENT
from qmcmd.dynamics import rescaling
from qmcmd.dynamics.freedom import DegreesOfFreedom
from qmcmd.io.constraints import has_bond_constraints
from qmcmd.io.frame import Frame
from qmcmd.settings import DynamicsSettings

UNITS = {
    "energy": "eV",
    "energy_per_atom": "eV",
    "kinetic_energy": "eV",
    "enthalpy": "eV",
    "pressure": "GPa",
    "stress": "eV/Å³ (xx yy zz yz xz xy)",
    "temperature": "K",
    "volume": "Å³",
    "cell_parameters": "in Å and degrees",
    "density": "g/cm³",
    "rs": "bohr, of all electrons",
    "molecular_share": "of the atoms",
    "diffusion": "Å²/fs",
}
HEADING = "Averages of frames {first_frame} to {last_frame}, with the nuclei's motion included:"
FEWEST_FOR_STRUCTURE = 16
FOLLOWERS = "energy", "kinetic_energy", "enthalpy", "stress"  # of what is watched for a drift
FAR_FROM_HYDROSTATIC = 1.0, 0.01  # GPa, and of the pressure
RELAXATIONS = 1.5  # of a thermostat or barostat, between independent values at least
SPARE = 2  # on the steps that a run is told to take, since a short run understates its correlation


def summarise(frames: Sequence[Frame], settings: DynamicsSettings, start: Atoms) -> dict[str, Any]:
    """`averages` after equilibration; and of a run in a cell, its curves. Ready for JSON.

    An average is None unless the run holds enough independent values to tell its error.
    """
    if len(frames) < 2:
        return {"averages": None}
    series = series_of(frames, DegreesOfFreedom(start, settings.temperature is not None), settings)
    for name in ("pressure", "stress", "enthalpy") * has_bond_constraints(start):
        series.pop(name, None)  # they lack the constraints' virial
    potential, is_conserved = series.pop("potential"), is_microcanonical(settings)
    watched = [potential, *(values for name, values in series.items() if name not in FOLLOWERS)]
    found = statistics.first_equilibrated(np.column_stack(watched))
    first = min(len(frames) // 2, len(frames) - 2) if found is None else found

    # A run that is lucky enough to hide its correlation still has that of its own controls.
    interval = settings.timestep * settings.every
    thermostat, controls = (time / interval for time in _shortest_correlations(settings))
    watched += [] if is_conserved else [series["energy"]]
    slowest = max(statistics.inefficiency(np.column_stack(watched)[first:]).max(), controls, 1)
    means = {
        name: statistics.correlated_mean(values[first:], slowest) for name, values in series.items()
    }
    is_long_enough = found is not None and not np.isnan(means["temperature"].error)
    if settings.temperature:  # which holds whatever the slow changes of the structure
        own = max(float(statistics.inefficiency(series["temperature"][first:])), thermostat)
        for name in ["temperature"] + ["kinetic_energy"] * (settings.beads == 1):
            means[name] = statistics.correlated_mean(series[name][first:], own)
    if "stress" in series:  # a crystal's shear may be slower than all else
        own = max(float(statistics.inefficiency(series["stress"][first:]).max()), slowest)
        means["stress"] = statistics.correlated_mean(series["stress"][first:], own)
        if is_long_enough and np.isnan(means["stress"].error).any():
            is_long_enough, slowest = False, own
    if is_conserved:
        means["energy"] = Estimate(series["energy"][first:].mean(), series["energy"][first:].std())

    curves: dict[str, Any] = {}
    kept, has_barostat = frames[first:], settings.pressure is not None
    if start.pbc.any() and len(kept) >= FEWEST_FOR_STRUCTURE:
        by_parts = 0 if start.constraints else settings.temperature or 0
        curves["pair_correlation"] = pair_correlations(kept, by_parts, slowest)
        curves["structure_factor"] = structure_factor(kept, slowest)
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
    means = {n: e for n, e in means.items() if found is not None and not np.isnan(e.error).any()}
    if "volume" in series and not has_barostat:
        means["volume"] = Estimate(series["volume"][0], 0.0)
    means |= _intensive(means, start)

    averages: dict[str, Any] = {}
    for name in UNITS:
        mean, error = (
            (np.asarray(x, float).tolist() for x in means[name]) if name in means else (None, None)
        )
        averages |= {name: mean, f"{name}_error": error}
    needed = max(first + SPARE * FEWEST_INDEPENDENT * slowest, 1.5 * len(frames))
    averages |= {
        "first_frame": first,
        "last_frame": len(frames) - 1,
        "equilibrated": found is not None,
        "steps_needed": None if is_long_enough else _rounded_up(needed) * settings.every,
        "warnings": [
            *filter(None, (_shear_warning(means), beads.advice(kept, settings.temperature or 0)))
        ],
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
            pairs = map(Estimate, np.ravel(mean), np.ravel(averages[f"{name}_error"]))
            found.append(f"  {title} {' '.join(map(str, pairs))} {unit}")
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
    return found + [f"Warning: {text}" for text in averages.get("warnings", ())]


def _shear_warning(means: dict[str, Estimate]) -> str | None:
    if "stress" not in means:
        return None
    stress, error = means["stress"].scaled(1 / units.GPa)
    shear = np.abs(stress - lattice.DILATION @ stress)
    limit = max(FAR_FROM_HYDROSTATIC[0], FAR_FROM_HYDROSTATIC[1] * abs(stress[:3].mean()))
    if not np.any(shear > np.maximum(limit, 4 * error)):
        return None
    return (
        f"The mean stress is {shear.max():.3g} GPa from hydrostatic, so this cell strains the "
        "crystal. --flexible-cell, with a --pressure, lets it find its shape."
    )


def _intensive(means: dict[str, Estimate], atoms: Atoms) -> dict[str, Estimate]:
    found = {"energy_per_atom": means["energy"].scaled(1 / len(atoms))} if "energy" in means else {}
    if "volume" in means:
        volume, error = means["volume"]
        density = atoms.get_masses().sum() * 1e27 / units.kg / volume
        rs = np.cbrt(3 * volume / (4 * np.pi * atoms.numbers.sum())) / units.Bohr
        found["density"] = Estimate(density, density * error / volume)
        found["rs"] = Estimate(rs, rs * error / volume / 3)
    return found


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
