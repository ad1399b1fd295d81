"""Structure and transport of a periodic trajectory: g(r), molecules and diffusion."""

import functools
import itertools
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.data import chemical_symbols

from qmcmd.core.estimate import Estimate
from qmcmd.estimators.structure import centres, largest_radius, pair_profile
from qmcmd.inputs.atoms import bond_radii
from qmcmd.potential.neighbours import pairs
from qmcmd.statistics.correlation import FEWEST_BLOCKS, reblock
from qmcmd.storage.frame import Frame

MOST_FRAMES, BINS = 512, 80
REACH = 4.5  # bond lengths, of g(r)
LONGEST_BOND = 1.35  # bond lengths
LIFETIME = 75.0  # fs: ten vibrations of H2


def pair_correlations(frames: list[Frame], temperature: float) -> dict[str, Any]:
    """For each pair of elements: `r` (Å), `binned`, and at a temperature (K) `by_parts`."""
    frames, numbers = frames[:: 1 + len(frames) // MOST_FRAMES], frames[0].numbers
    widths = [largest_radius(frame.cell) for frame in frames if frame.cell is not None]
    edges = np.linspace(0, min(*widths, REACH * 2 * bond_radii(numbers).max()), BINS + 1)
    rows: dict[str, list[np.ndarray]] = {}
    for frame in frames:
        atoms = _atoms(frame)
        found = pairs(atoms, edges[-1])
        scores = frame.estimates["forces"].mean / (units.kB * (temperature or np.inf))
        for a, b in itertools.combinations_with_replacement(np.unique(numbers), 2):
            if count := np.sum(numbers == a) * (np.sum(numbers == b) - (a == b)):
                chosen = (numbers[found.centres] == a) & (numbers[found.others] == b)
                apart = (scores[found.others[chosen]] - scores[found.centres[chosen]]) / 2
                profile = pair_profile(found.vectors.T[None, chosen], apart[None], edges, None)
                name = f"{chemical_symbols[a]}-{chemical_symbols[b]}"
                rows.setdefault(name, []).append(np.vstack(profile) * atoms.get_volume() / count)
    curves = {}
    for name, values in rows.items():
        means, errors = reblock(np.array(values))
        curves[name] = {"r": centres(edges).tolist()}
        for k, form in enumerate(("binned", "by_parts") if temperature else ("binned",)):
            curves[name] |= {form: means[k].tolist(), f"{form}_error": errors[k].tolist()}
    return curves


def molecular_share(frames: list[Frame], interval: float) -> Estimate | None:
    """Of atoms that are each other's nearest neighbours, in bonding range, and again 75 fs later.

    Nearness alone would count half the atoms of a dense atomic liquid. Frames must be stored often
    enough to resolve that time, and `interval` is theirs, in fs.
    """
    lag = round(LIFETIME / interval)
    if not lag or len(frames) < lag + FEWEST_BLOCKS:
        return None
    partners = functools.cache(lambda index: _partners(frames[index]))
    starts = range(0, len(frames) - lag, 1 + len(frames) // MOST_FRAMES)
    kept = [np.mean((partners(k) >= 0) & (partners(k) == partners(k + lag))) for k in starts]
    return reblock(np.array(kept))


def diffusion(frames: list[Frame], interval: float) -> tuple[dict[str, Any], Estimate]:
    """The mean square displacement (Å^2) against time (fs), and a sixth of its late slope.

    Errors are over eight parts of the run. The centre of mass and the cell's breathing are out.
    """
    cells = np.array([frame.cell for frame in frames])
    positions = (
        np.array([frame.positions for frame in frames]) @ np.linalg.inv(cells) @ cells.mean(0)
    )
    positions -= np.average(positions, 1, frames[0].masses)[:, None]
    length = len(frames) // FEWEST_BLOCKS
    parts = positions[: length * FEWEST_BLOCKS].reshape(FEWEST_BLOCKS, length, -1, 3)
    lags = np.unique(np.linspace(0, max(length // 2, 1), 33).round().astype(int))
    stride = 1 + length // 64
    squares = np.transpose(
        [
            3 * np.mean((parts[:, lag::stride] - parts[:, : length - lag : stride]) ** 2, (1, 2, 3))
            for lag in lags
        ]
    )
    late = slice((len(lags) - 1) // 3, None)
    slopes = np.polyfit(interval * lags[late], squares[:, late].T, 1)[0]
    mean, error = Estimate.of(squares)
    curve = {
        "time": (interval * lags).tolist(),
        "value": mean.tolist(),
        "value_error": error.tolist(),
    }
    return curve, Estimate.of(slopes / 6)


def _partners(frame: Frame) -> np.ndarray:
    """Each atom's mutual nearest neighbour, or -1."""
    radii, count = bond_radii(frame.numbers), len(frame.numbers)
    found = pairs(_atoms(frame), LONGEST_BOND * 2 * radii.max())
    stretch = np.linalg.norm(found.vectors, axis=0) / (radii[found.centres] + radii[found.others])
    order = np.argsort(stretch)[: np.sum(stretch < LONGEST_BOND)]
    bonded, first = np.unique(found.centres[order], return_index=True)
    nearest = np.full(count + 1, -1)
    nearest[bonded] = found.others[order[first]]
    return np.where(nearest[nearest[:-1]] == np.arange(count), nearest[:-1], -1)


def _atoms(frame: Frame) -> Atoms:
    return Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=True)
