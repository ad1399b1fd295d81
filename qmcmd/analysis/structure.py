"""The structure of a periodic trajectory: g(r), S(k), and the molecular fraction."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import units
from ase.data import chemical_symbols

from qmcmd.core import lattice
from qmcmd.core.neighbours import pairs
from qmcmd.core.statistics import correlated_mean
from qmcmd.dynamics.tracking import lifetime_steps, partners
from qmcmd.estimators.structure import centres, largest_radius, pair_profile
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import bond_radii
from qmcmd.settings import DynamicsSettings

MOST_FRAMES, BINS = 512, 80
REACH = 4.5  # bond lengths
MOST_PAIRED = 1024  # frames
LARGEST_WAVE, SHELLS = 2.0, 60  # in 2 pi over the atoms' spacing, and their number
MOST_SQUARED_ATOMS = 10**8  # over all the frames of S(k)


def pair_correlations(
    frames: Sequence[Frame], temperature: float, slowest: float
) -> dict[str, Any]:
    """For each pair of elements: `r` (Å), `binned`, and at a temperature (K) `by_parts`.

    The errors are None if the frames are too few for the `slowest` inefficiency among them.
    """
    stride = 1 + len(frames) // MOST_FRAMES
    frames, numbers = frames[::stride], frames[0].numbers
    widths = [largest_radius(frame.cell) for frame in frames if frame.cell is not None]
    edges = np.linspace(0, min(*widths, REACH * 2 * bond_radii(numbers).max()), BINS + 1)
    rows: dict[str, list[np.ndarray]] = {}
    for frame in frames:
        # The mean force on a ring is the score of a move of all its beads.
        atoms = frame.bead().bare_atoms()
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
        means, errors = correlated_mean(np.array(values), slowest / stride)
        curves[name] = {"r": centres(edges).tolist()}
        for k, form in enumerate(("binned", "by_parts") if temperature else ("binned",)):
            known = None if np.isnan(errors[k]).any() else errors[k].tolist()
            curves[name] |= {form: means[k].tolist(), f"{form}_error": known}
    return curves


def structure_factor(frames: Sequence[Frame], slowest: float) -> dict[str, Any] | None:
    """S(k) = <|sum exp(i k . r)|^2> / N of all nuclei, in shells of `k` (1 / Å).

    `largest` is that of a shell's brightest wave: a few in a liquid, and of order N in a crystal.
    """
    count, cell = len(frames[0].numbers), frames[-1].cell
    if not (most := min(MOST_FRAMES, MOST_SQUARED_ATOMS // count**2)) or cell is None:
        return None
    stride, basis = -(-len(frames) // most), lattice.reduction(cell)
    radius = LARGEST_WAVE * 2 * np.pi * np.cbrt(count / lattice.volume(cell))
    miller = np.array(lattice.half_sphere(basis @ cell, radius))
    cells = np.array([frame.cell for frame in frames[::stride]])
    totals, rows = np.zeros(len(miller)), []
    lengths = np.linalg.norm(miller @ lattice.reciprocal(basis @ np.mean(cells, 0)), axis=1)
    shells = np.unique((lengths * SHELLS / radius).astype(int), return_inverse=True)[1]
    axes = [np.arange(row.min(), row.max() + 1) for row in miller.T]
    sizes, places = np.bincount(shells), tuple((miller - miller.min(0)).T)
    for frame, own in zip(frames[::stride], cells, strict=True):
        fractions = frame.bead().positions @ np.linalg.inv(basis @ own)
        a, b, c = (np.exp(2j * np.pi * np.outer(*x)) for x in zip(axes, fractions.T, strict=True))
        values = np.abs(np.array([row * b @ c.T for row in a])[places]) ** 2 / count
        totals += values / len(cells)
        rows.append(np.bincount(shells, values) / sizes)
    error = correlated_mean(np.array(rows), slowest / stride).error if len(rows) > 1 else np.nan
    return {
        "k": (np.bincount(shells, lengths) / sizes).tolist(),
        "value": np.mean(rows, 0).tolist(),
        "value_error": None if np.isnan(error).any() else np.asarray(error).tolist(),
        "largest": [float(totals[shells == shell].max()) for shell in range(len(sizes))],
    }


def molecular_fractions(
    frames: Sequence[Frame], settings: DynamicsSettings
) -> tuple[np.ndarray, int]:
    """The fraction of the atoms in molecules, at every so many frames; and that stride.

    A molecule is two atoms that are each other's nearest neighbours, and again a LIFETIME later:
    nearness alone would count half of an atomic liquid. That is seldom a multiple of the time
    between frames, so each frame carries the `partners` of the step that is.
    """
    whole, offset = divmod(lifetime_steps(settings), settings.every)
    later = frames[whole + bool(offset) :]
    stride = 1 + len(later) // MOST_PAIRED
    ends = [each.partners if offset else partners(each.bare_atoms()) for each in later[::stride]]
    fractions = [
        np.mean((end >= 0) & (end == partners(start.bare_atoms())))
        for start, end in zip(frames[::stride], ends, strict=False)
        if end is not None  # frames of format 2 have none
    ]
    return np.array(fractions), stride
