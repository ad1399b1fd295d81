"""Diatomic molecules in a dense liquid: pairs of atoms that stay each other's nearest neighbours.

Nearness alone would count half the atoms of an atomic liquid, so the pair must last LIFETIME.
That is seldom a multiple of the time between stored frames. Each frame therefore carries the
`partners` of the step before it that lies a LIFETIME after an earlier frame.
"""

from collections.abc import Sequence

import numpy as np

from qmcmd.dynamics.tracking import lifetime_steps, partners
from qmcmd.io.frame import Frame
from qmcmd.settings import DynamicsSettings

MOST_FRAMES = 1024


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
