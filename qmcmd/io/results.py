"""The frames of a results file. They are read on demand, so memory does not grow with it.

An entry is a single frame, or a block of them as stacked arrays.
"""

import bisect
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qmcmd.io import hdf5
from qmcmd.io.frame import Frame
from qmcmd.io.hdf5 import Tree

SHARED = "numbers", "masses", "samples", "free"


def entry_name(first: int) -> str:
    return f"frame_{first:08d}"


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


class _Entries:
    """Keeps the entry that was read last, which is one frame or one block."""

    def __init__(self, path: Path) -> None:
        self._path, self._first, self._frames = path, 0, list[Frame]()

    @functools.cached_property
    def starts(self) -> list[int]:
        names = hdf5.names(self._path, "results") if self._path.exists() else []
        return sorted(int(name.removeprefix("frame_")) for name in names)

    def count(self) -> int:
        if self.starts:
            self.frame(self.starts[-1])
        return self._first + len(self._frames)

    def frame(self, index: int) -> Frame:
        if not 0 <= index - self._first < len(self._frames):
            first = self.starts[bisect.bisect(self.starts, index) - 1]
            entry = hdf5.read(self._path, "results", entry_name(first))
            self._first, self._frames = first, frames_of(entry)
        return self._frames[index - self._first]


class StoredFrames(Sequence[Frame]):
    """Those that the file held when this was made. A slice is read on demand too."""

    def __init__(self, entries: _Entries, indices: range) -> None:
        self._entries, self._indices = entries, indices

    @classmethod
    def of(cls, path: Path, count: int | None = None) -> "StoredFrames":
        entries = _Entries(path)
        return cls(entries, range(entries.count() if count is None else count))

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return StoredFrames(self._entries, self._indices[index])
        return self._entries.frame(self._indices[index])

    def __iter__(self) -> Iterator[Frame]:
        return map(self._entries.frame, self._indices)
