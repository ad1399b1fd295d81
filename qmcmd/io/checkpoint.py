"""The two newest checkpoints of a run. One of them is whole at every moment."""

import contextlib
import io
from pathlib import Path

from qmcmd.io import hdf5, migration

NEWEST, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
MODEL = "model.h5"


def exists(folder: Path) -> bool:
    return (folder / NEWEST).exists() or (folder / PREVIOUS).exists()


def save(folder: Path, tree: hdf5.Tree) -> None:
    hdf5.add(buffer := io.BytesIO(), "checkpoint", tree)
    with hdf5.replacing(folder / NEWEST) as scratch:
        scratch.write_bytes(buffer.getvalue())
        # A damaged newest checkpoint must not push out a sound previous one.
        with contextlib.suppress(hdf5.DamagedFileError):
            hdf5.read(folder / NEWEST, "checkpoint")
            (folder / NEWEST).replace(folder / PREVIOUS)


def read_model(path: Path) -> hdf5.Tree:
    return migration.wave_function(hdf5.read(path, "model"))


def _read(path: Path) -> hdf5.Tree:
    tree = hdf5.read(path, "checkpoint")
    return tree | {n: migration.wave_function(tree[n]) for n in tree.keys() & {"ensemble"}}


def load(folder: Path) -> tuple[hdf5.Tree, str | None]:
    """The newest sound checkpoint, and a warning if that is not the last one written."""
    try:
        return _read(folder / NEWEST), None
    except hdf5.DamagedFileError as newest:
        try:
            tree = _read(folder / PREVIOUS)
        except hdf5.DamagedFileError as previous:
            raise hdf5.DamagedFileError(
                f"No checkpoint can be read. {newest} {previous} Restore one from a backup, or "
                "start again in another folder."
            ) from None
        return tree, f"{newest} Falling back to the one before, {PREVIOUS}."
