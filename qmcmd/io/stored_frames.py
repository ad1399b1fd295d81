"""The frames of a results file, read as they are needed, so that memory does not grow with it."""

import bisect
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import overload

from qmcmd.io import blocks, hdf5
from qmcmd.io.frame import Frame


class _Entries:
    """Keeps the entry that was read last, which is one frame or one block."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._starts: list[int] | None = None
        self._first = 0
        self._frames: list[Frame] = []

    @property
    def starts(self) -> list[int]:
        if self._starts is None:
            names = hdf5.names(self._path, "results") if self._path.exists() else []
            self._starts = sorted(map(blocks.first_frame, names))
        return self._starts

    def count(self) -> int:
        if self.starts:
            self.frame(self.starts[-1])
        return self._first + len(self._frames)

    def frame(self, index: int) -> Frame:
        if not 0 <= index - self._first < len(self._frames):
            first = self.starts[bisect.bisect(self.starts, index) - 1]
            entry = hdf5.read(self._path, "results", blocks.entry_name(first))
            self._first, self._frames = first, blocks.frames_of(entry)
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

    @overload
    def __getitem__(self, index: int) -> Frame: ...

    @overload
    def __getitem__(self, index: slice) -> "StoredFrames": ...

    def __getitem__(self, index: int | slice) -> "Frame | StoredFrames":
        if isinstance(index, slice):
            return StoredFrames(self._entries, self._indices[index])
        return self._entries.frame(self._indices[index])

    def __iter__(self) -> Iterator[Frame]:
        return map(self._entries.frame, self._indices)
