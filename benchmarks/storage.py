"""The cost of storing a frame, early and late in a run. It needs 13 GB in the temporary folder."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from ase import Atoms
from timing import in_turns, milliseconds

from qmcmd.core.estimate import Estimate
from qmcmd.io.folder import RunFolder
from qmcmd.io.frame import Frame
from qmcmd.settings import Settings

ATOMS = 128


def _storing(path: Path, frames: int) -> Callable[[], None]:
    """A call that adds a frame to a run that already has so many."""
    values = np.random.default_rng(0).random((ATOMS, 3))
    estimates = {"energy": Estimate(1.0, 0.1), "forces": Estimate(values, values)}
    atoms = Atoms([1] * ATOMS, values)
    frame = Frame.of(atoms, estimates=estimates, force_covariance=np.outer(values, values))
    folder, indices = RunFolder(path), itertools.count()
    folder.open("md", "any", Settings(), [])
    for index in itertools.islice(indices, frames):
        folder.append(index, frame)
    return lambda: folder.append(next(indices), frame)


def late_against_early() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as scratch:
        calls = [_storing(Path(scratch) / str(frames), frames) for frames in (40, 4990)]
        early, late = in_turns(*calls, rounds=20)
    yield (
        f"{ATOMS} atoms: frame 50 takes {milliseconds(early, 1)}, frame 5,000 "
        f"{milliseconds(late, 1)}, ratio {Estimate.of(late / early)}"
    )
