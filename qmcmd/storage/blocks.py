"""The entries of the results file: single frames, or blocks of them as stacked arrays."""

from collections.abc import Sequence

import numpy as np

from qmcmd.storage.frame import Frame
from qmcmd.storage.hdf5 import FORMAT_VERSIONS, Tree

SHARED = "numbers", "masses", "samples", "free"


def entries(first: int, frames: Sequence[Frame]) -> Tree:
    """The frames of a block are a potential's, of the same atoms. HDF5 is slow at small arrays."""
    trees = [frame.to_tree() for frame in frames]
    if len(trees) == 1:
        is_first_format = frames[0].free is None and frames[0].electrons is None
        version = {} if is_first_format else {"format_version": FORMAT_VERSIONS["results"]}
        return {f"frame_{first:08d}": trees[0], **version}
    varying = [n for n, v in trees[0].items() if isinstance(v, float | np.ndarray)]
    block: Tree = {n: np.array([tree[n] for tree in trees]) for n in varying if n not in SHARED}
    warnings = {str(k): tree["warnings"] for k, tree in enumerate(trees)}
    block |= {"shared": {name: trees[0][name] for name in SHARED}, "warnings": warnings}
    return {f"frame_{first:08d}": block, "format_version": FORMAT_VERSIONS["results"]}


def frames_of(tree: Tree) -> list[Frame]:
    frames = []
    for _, entry in sorted(tree.items()):
        if "shared" not in entry:
            frames.append(Frame.from_tree(entry))
            continue
        shared, warnings = entry.pop("shared"), entry.pop("warnings")
        for k, values in enumerate(zip(*entry.values(), strict=True)):
            fields = dict(zip(entry, values, strict=True), warnings=warnings.get(str(k), ""))
            frames.append(Frame.from_tree(shared | fields))
    return frames
