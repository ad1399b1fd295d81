"""The entries of the results file: single frames, or blocks of them as stacked arrays."""

from collections.abc import Sequence

import numpy as np

from qmcmd.io.frame import Frame
from qmcmd.io.hdf5 import Tree

SHARED = "numbers", "masses", "samples", "free"


def entry_name(first: int) -> str:
    return f"frame_{first:08d}"


def first_frame(name: str) -> int:
    return int(name.removeprefix("frame_"))


def entry_of(frames: Sequence[Frame]) -> Tree:
    """The frames of a block are a potential's, of the same atoms. HDF5 is slow at small arrays."""
    trees = [frame.to_tree() for frame in frames]
    if len(trees) == 1:
        return trees[0]
    varying = [n for n, v in trees[0].items() if isinstance(v, float | np.ndarray)]
    block: Tree = {n: np.array([tree[n] for tree in trees]) for n in varying if n not in SHARED}
    warnings = {str(k): tree["warnings"] for k, tree in enumerate(trees)}
    return block | {"shared": {name: trees[0][name] for name in SHARED}, "warnings": warnings}


def frames_of(entry: Tree) -> list[Frame]:
    if "shared" not in entry:
        return [Frame.from_tree(entry)]
    frames, shared, warnings = [], entry.pop("shared"), entry.pop("warnings")
    for k, values in enumerate(zip(*entry.values(), strict=True)):
        # As copies, or one frame that is kept would keep its whole block.
        fields = {name: value.copy() for name, value in zip(entry, values, strict=True)}
        fields["warnings"] = warnings.get(str(k), "")
        frames.append(Frame.from_tree(shared | fields))
    return frames
