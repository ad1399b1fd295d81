"""Nested dictionaries in checksummed HDF5 files. Nothing here stores or runs code."""

import contextlib
import fcntl
import io
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qmcmd.errors import InputError

FORMAT_VERSIONS = {"checkpoint": 2, "results": 3, "model": 2, "potential": 3, "training": 1}
HEADER = "format", "format_version"
Tree = dict[str, Any]


class DamagedFileError(InputError):
    """A stored file is missing, cut off, or fails its checksums."""


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, and rename it to `path` once it is whole and on the disk."""
    scratch = path.with_name(f".{path.name}.part")
    try:
        yield scratch
        with scratch.open("rb") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def add(target: io.IOBase, kind: str, tree: Mapping[str, Any]) -> None:
    """Put `tree` over the top-level entries of a file, which may be empty.

    The `target` must be in memory, because the HDF5 library does not recover from a full disk.
    """
    is_new = not target.seek(0, os.SEEK_END)
    header = {"format": f"qmcmd {kind}", "format_version": FORMAT_VERSIONS[kind]}
    # From version 1.10 on, the metadata has checksums too.
    with h5py.File(target, "w" if is_new else "r+", libver=("v110", "v110")) as file:
        _write_group(file, {**header, **tree})


def write(path: Path, kind: str, tree: Mapping[str, Any]) -> None:
    add(buffer := io.BytesIO(), kind, tree)
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getvalue())


def read(path: Path, kind: str, group: str = "/") -> Tree:
    with _opened(path, kind) as file:
        if group != "/":
            return _read_group(_member(file, group))
        return {name: value for name, value in _read_group(file).items() if name not in HEADER}


def names(path: Path, kind: str) -> list[str]:
    """Of the top-level groups and arrays."""
    with _opened(path, kind) as file:
        return list(file)


@contextlib.contextmanager
def _opened(path: Path, kind: str) -> Iterator[h5py.File]:
    try:
        with path.open("rb") as stream:
            # The lock keeps a running job from reusing this copy; see `growing.py`.
            with contextlib.suppress(OSError):
                fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
            # By name, HDF5 refuses a file that this process has open with other flags.
            with h5py.File(stream) as file:
                name, version = map(_attributes(file).get, HEADER)
                if name != f"qmcmd {kind}":
                    raise DamagedFileError(f"{path} is not a qmcmd {kind} file.")
                if version > FORMAT_VERSIONS[kind]:  # type: ignore[operator]
                    raise InputError(
                        f"{path} has format version {version}, which needs a newer qmcmd."
                    )
                yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        problem = f"is damaged ({error})" if path.exists() else "is missing"
        raise DamagedFileError(f"{path} {problem}.") from None


def _write_group(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    for name, value in tree.items():
        if name in group:
            del group[name]
        if isinstance(value, Mapping):
            _write_group(group.create_group(name), value)
        elif isinstance(value, str):
            group.attrs[name] = np.bytes_(value.encode())
        elif isinstance(value, bool | int | float | np.generic):
            group.attrs[name] = value
        elif value is not None:
            group.create_dataset(name, data=value, fletcher32=np.size(value) > 0)


def _attributes(group: h5py.Group) -> Tree:
    return {
        name: value.decode() if isinstance(value, bytes) else value.item()
        for name, value in group.attrs.items()
    }


def _member(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is a link")
    return group[name]


def _read_group(group: h5py.Group) -> Tree:
    tree = _attributes(group)
    for name in group:
        item = _member(group, name)
        tree[name] = _read_group(item) if isinstance(item, h5py.Group) else item[()]
    return tree
