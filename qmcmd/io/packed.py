"""Labelled frames of any sizes as a few arrays, which are quick to store and to read."""

from collections.abc import Sequence

import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.io.frame import Frame
from qmcmd.io.hdf5 import Tree

OF_ATOMS = "numbers", "positions", "masses", "momenta"
SHAPES = {"energy": (), "stress": (6,), "pressure": ()}  # of a frame's estimates but the forces


def packed(frames: Sequence[Frame]) -> Tree:
    """What a frame lacks is NaN. An estimate has its mean and its error on the last axis."""

    def estimate(frame: Frame, name: str, shape: tuple[int, ...]) -> np.ndarray:
        parts = frame.estimates.get(name, (np.nan, np.nan))
        return np.stack([np.broadcast_to(part, shape) for part in parts], axis=-1)

    tree = {name: np.concatenate([getattr(f, name) for f in frames]) for name in OF_ATOMS}
    tree["counts"] = np.array([len(frame.numbers) for frame in frames])
    tree["cells"] = np.array(
        [np.full((3, 3), np.nan) if f.cell is None else f.cell for f in frames]
    )
    tree["forces"] = np.concatenate([estimate(f, "forces", f.positions.shape) for f in frames])
    return tree | {n: np.array([estimate(f, n, SHAPES[n]) for f in frames]) for n in SHAPES}


def unpacked(tree: Tree) -> list[Frame]:
    ends, frames = np.cumsum(tree["counts"]), []
    for index, end in enumerate(ends):
        own, cell = slice(end - tree["counts"][index], end), tree["cells"][index]
        parts = {"forces": tree["forces"][own], **{name: tree[name][index] for name in SHAPES}}
        estimates = {
            n: Estimate(*np.moveaxis(x, -1, 0)) for n, x in parts.items() if not np.isnan(x).all()
        }
        numbers, positions, masses, momenta = (tree[name][own] for name in OF_ATOMS)
        cell = None if np.isnan(cell).any() else cell
        frames.append(Frame(numbers, positions, masses, momenta, cell, estimates))
    return frames
