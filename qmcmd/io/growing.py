"""A large file that changes a little at a time, and is whole under its name at every moment.

A hidden twin lags one change behind. A change is made in memory, written to the twin along with
the one that the twin lacks, and then the two swap names. So it costs twice its own size, however
long the file is. A kill or a full disk can only damage the twin, which no later start trusts.
"""

import contextlib
import fcntl
import io
import os
import shutil
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = 4096
Pages = dict[int, bytearray]


class Overlay(io.RawIOBase):
    """A file as it would be after some writes, which are kept in memory."""

    def __init__(self, original: io.BufferedIOBase) -> None:
        self.pages: Pages = {}
        self._original, self._position = original, 0
        self.size = original.seek(0, os.SEEK_END)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self.size - self._position, 0)]
        for index, within, part in self._spans(len(view)):
            view[part] = self._page(index)[within]
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for index, within, part in self._spans(len(view)):
            self.pages.setdefault(index, self._page(index))[within] = view[part]
        self.size = max(self.size, self._position)
        return len(view)

    def _spans(self, length: int) -> Iterator[tuple[int, slice, slice]]:
        """Pass over `length` bytes: each page, the part of it, and the part of the bytes."""
        done = 0
        while done < length:
            index, start = divmod(self._position, PAGE)
            count = min(PAGE - start, length - done)
            yield index, slice(start, start + count), slice(done, done + count)
            self._position, done = self._position + count, done + count

    def _page(self, index: int) -> bytearray:
        if index in self.pages:
            return self.pages[index]
        self._original.seek(index * PAGE)
        return bytearray(self._original.read(PAGE).ljust(PAGE, b"\0"))


class GrowingFile:
    """Its owner must be the only writer, and calls `drop_twin` after any other change."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._twin, self._link = (path.with_name(f".{path.name}.{end}") for end in ("twin", "link"))
        self._lacking: Pages | None = None  # from the twin; None if there is none to trust
        self._cleanup: weakref.finalize | None = None

    @contextlib.contextmanager
    def changing(self) -> Iterator[Overlay]:
        with self.path.open("rb") if self.path.exists() else io.BytesIO() as original:
            overlay = Overlay(original)
            yield overlay
        try:
            self._write_twin(overlay)
            self._lacking = overlay.pages if self._swap() else None
        except BaseException:
            self.drop_twin()
            raise

    def drop_twin(self) -> None:
        self._lacking = None
        if self._cleanup is not None:
            self._cleanup.detach()
        for path in (self._twin, self._link):
            path.unlink(missing_ok=True)

    def _write_twin(self, overlay: Overlay) -> None:
        if self._lacking is None or not self._twin_is_unused():
            self.drop_twin()
            self._cleanup = weakref.finalize(self, self._twin.unlink, missing_ok=True)
            self._twin.touch()
            if self.path.exists():
                shutil.copyfile(self.path, self._twin)
        with self._twin.open("r+b", buffering=64 * PAGE) as twin:
            pages = (self._lacking or {}) | overlay.pages
            for index, page in sorted(pages.items()):
                if index - 1 not in pages:  # a seek empties the buffer
                    twin.seek(index * PAGE)
                twin.write(page[: max(overlay.size - index * PAGE, 0)])
            twin.truncate(overlay.size)
            os.fsync(twin.fileno())

    def _twin_is_unused(self) -> bool:
        """It was the file until the last change. A reader or a backup may still hold it."""
        try:
            with self._twin.open("r+b") as twin:
                fcntl.flock(twin, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return os.fstat(twin.fileno()).st_nlink == 1
        except OSError:
            return False

    def _swap(self) -> bool:
        """Whether a twin is left: not after the first change, or without hard links."""
        with contextlib.suppress(OSError):
            self._link.hardlink_to(self.path)
        self._twin.replace(self.path)
        if not self._link.exists():
            return False
        self._link.replace(self._twin)
        # The names must be on the disk before the twin is written again.
        folder = os.open(self.path.parent, os.O_RDONLY)
        with contextlib.suppress(OSError):  # some network file systems refuse
            os.fsync(folder)
        os.close(folder)
        return True
