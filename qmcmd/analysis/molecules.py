"""Diatomic molecules in a dense liquid: pairs of atoms that stay each other's nearest neighbours.

Nearness alone would count half the atoms of an atomic liquid, so the pair must last LIFETIME.
That is seldom a multiple of the time between stored frames. Each frame therefore carries the
`partners` of the step before it that lies a LIFETIME after an earlier frame.
"""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from qmcmd.core.neighbours import pairs
from qmcmd.io.atoms import LONGEST_BOND, bond_radii
from qmcmd.io.frame import Frame
from qmcmd.settings import DynamicsSettings

MOST_FRAMES = 1024
LIFETIME = 75.0  # fs: ten vibrations of H2


def lifetime_steps(settings: DynamicsSettings) -> int:
    return round(LIFETIME / settings.timestep)


def partners(atoms: Atoms) -> np.ndarray:
    """Each atom's mutual nearest neighbour within bonding range, or -1."""
    radii, count = bond_radii(atoms.numbers), len(atoms)
    found = pairs(atoms, LONGEST_BOND * 2 * radii.max())
    stretch = np.linalg.norm(found.vectors, axis=0) / (radii[found.centres] + radii[found.others])
    order = np.argsort(stretch)[: np.sum(stretch < LONGEST_BOND)]
    bonded, first = np.unique(found.centres[order], return_index=True)
    nearest = np.full(count + 1, -1, np.int32)
    nearest[bonded] = found.others[order[first]]
    return np.where(nearest[nearest[:-1]] == np.arange(count), nearest[:-1], -1)


def molecular_fractions(
    frames: Sequence[Frame], settings: DynamicsSettings
) -> tuple[np.ndarray, int]:
    """The fraction of the atoms in molecules, at every so many frames; and that stride."""
    whole, offset = divmod(lifetime_steps(settings), settings.every)
    later = frames[whole + bool(offset) :]
    stride = 1 + len(later) // MOST_FRAMES
    ends = [each.partners if offset else partners(each.bare_atoms()) for each in later[::stride]]
    fractions = [
        np.mean((end >= 0) & (end == partners(start.bare_atoms())))
        for start, end in zip(frames[::stride], ends, strict=False)
        if end is not None  # frames of format 2 have none
    ]
    return np.array(fractions), stride
