"""Thermodynamic averages of a trajectory, and the rest of its summary."""

from typing import Any

import numpy as np
from ase import units

from qmcmd.core import lattice
from qmcmd.core.estimate import Estimate
from qmcmd.inputs.config import DynamicsSettings
from qmcmd.statistics.correlation import reblock
from qmcmd.statistics.equilibration import first_equilibrated
from qmcmd.storage.frame import Frame
from qmcmd.trajectory import liquid

UNITS = {
    "energy": "eV",
    "pressure": "GPa",
    "temperature": "K",
    "volume": "Å³",
    "molecular_share": "of the atoms",
    "diffusion": "Å²/fs",
}
FEWEST_FOR_STRUCTURE = 16


def temperature(frame: Frame, freedom: int) -> float:
    """In K, for so many coordinates that can move."""
    return float(np.sum(frame.momenta**2 / frame.masses[:, None]) / max(freedom, 1) / units.kB)


def summarise(frames: list[Frame], settings: DynamicsSettings, freedom: int) -> dict[str, Any]:
    """`averages` after equilibration; and of a long run in a cell, its curves. Ready for JSON."""
    if len(frames) < 2:
        return {"averages": None}
    series = _series(frames, freedom)
    potential = np.array([frame.estimates["energy"].mean for frame in frames])
    # Without a thermostat, the total energy and a fixed volume tell nothing.
    watched = [potential, *(series[n] for n in ("pressure", "temperature") if n in series)]
    watched += [] if settings.pressure is None else [series["volume"]]
    found = first_equilibrated(np.transpose(watched))
    first = min(len(frames) // 2, len(frames) - 2) if found is None else found
    means = {name: reblock(values[first:]) for name, values in series.items()}
    curves: dict[str, Any] = {}
    kept, interval = frames[first:], settings.timestep * settings.every
    if frames[0].cell is not None and len(kept) >= FEWEST_FOR_STRUCTURE:
        all_free = freedom == frames[0].positions.size
        curves["pair_correlation"] = liquid.pair_correlations(
            kept, all_free * (settings.temperature or 0)
        )
        curves["mean_square_displacement"], means["diffusion"] = liquid.diffusion(kept, interval)
        if (share := liquid.molecular_share(kept, interval)) is not None:
            means["molecular_share"] = share
    averages: dict[str, Any] = {}
    for name in UNITS:
        mean, error = map(float, means[name]) if name in means else (None, None)
        averages |= {name: mean, f"{name}_error": error}
    span = {"first_frame": first, "last_frame": len(frames) - 1, "equilibrated": found is not None}
    return {"averages": averages | span, **curves}


def lines(averages: dict[str, Any] | None) -> list[str]:
    if not averages:
        return []
    heading = "Averages of frames {first_frame} to {last_frame}".format(**averages)
    found = [heading + (":" if averages["equilibrated"] else ", which are NOT in equilibrium yet:")]
    for name, unit in UNITS.items():
        if (mean := averages[name]) is not None:
            error = averages[f"{name}_error"]
            value = Estimate(mean, error) if error > 1e-12 * abs(mean) else f"{mean:.6g}"
            found.append(f"  {name.replace('_', ' ')} {value} {unit}")
    return found


def _series(frames: list[Frame], freedom: int) -> dict[str, np.ndarray]:
    """Energy and pressure include the nuclei's motion."""
    temperatures = np.array([temperature(frame, freedom) for frame in frames])
    kinetic = freedom * units.kB * temperatures / 2
    series = {
        "energy": kinetic + [frame.estimates["energy"].mean for frame in frames],
        "temperature": temperatures,
    }
    if "pressure" in frames[0].estimates:
        volumes = np.array([lattice.volume(f.cell) for f in frames if f.cell is not None])
        virial = [frame.estimates["pressure"].mean for frame in frames]
        series |= {"pressure": 2 * kinetic / (3 * volumes) / units.GPa + virial, "volume": volumes}
    return series
