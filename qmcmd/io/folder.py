"""A run's folder: its identity, lock, results and trajectory."""

import contextlib
import json
import os
import platform
import time
from collections.abc import Collection, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import ase.io
import tomli_w
from ase import Atoms
from filelock import BaseFileLock, FileLock, Timeout

from qmcmd.errors import InputError
from qmcmd.io import checkpoint, hdf5, results
from qmcmd.io.config import flattened, nested, resolve
from qmcmd.io.extxyz import extxyz, trajectory_text
from qmcmd.io.frame import Frame
from qmcmd.io.growing import GrowingFile
from qmcmd.io.migration import migrated_settings
from qmcmd.io.results import StoredFrames
from qmcmd.settings import Settings

CONFIG, STRUCTURE, RESULTS = "config.toml", "structure.traj", "results.h5"
RECORD, TRAJECTORY, LOCK = "run.json", "trajectory.extxyz", ".lock"
LABELS, POTENTIAL, PSEUDOPOTENTIALS = "labels.extxyz", "potential.h5", "pseudopotentials.nw"
TRAINING, NETWORK = "training.h5", "network.h5"
RECORD_VERSION = 1
PACKAGES = "qmcmd", "jax", "jaxlib", "flax", "optax", "numpy", "scipy", "ase", "mpi4py", "prefect"
# These may change when a run is continued. Structure and potential are compared by content.
FREE_ON_RESUME = {
    *("ranks", "format", "units", "elements", "potential"),
    *("md.steps", "relax.steps", "learn.minutes", "learn.target_error", "fit.minutes"),
}


class FolderBusyError(InputError):
    """Another run is writing the folder."""


def identity(settings: Settings) -> dict[str, Any]:
    """The settings that make a job what it is, by dotted name."""
    flat = flattened(settings.model_dump(mode="json"))
    return {name: value for name, value in flat.items() if name not in FREE_ON_RESUME}


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: BaseFileLock | None = None
        self._results, self._trajectory = (GrowingFile(path / n) for n in (RESULTS, TRAJECTORY))

    @property
    def holds_run(self) -> bool:
        return (self.path / RECORD).exists()

    def record(self) -> dict[str, Any]:
        """The command, the structure's digest, and the versions and devices of each start."""
        if not self.holds_run:
            raise InputError(f"{self.path} is not the folder of a qmcmd run: it has no {RECORD}.")
        try:
            record: dict[str, Any] = json.loads((self.path / RECORD).read_text(encoding="utf-8"))
            version = record["format_version"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path / RECORD} is damaged: {error}.") from None
        if version > RECORD_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, which needs a newer qmcmd."
            )
        return record

    def settings(self) -> Settings:
        return resolve(options=migrated_settings(self.record()["settings"]))

    def structure(self) -> Atoms:
        """The input as it was understood; of several, the last."""
        path = self.path / STRUCTURE
        atoms = ase.io.read(path, format="traj", parallel=False, do_not_split_by_at_sign=True)
        assert isinstance(atoms, Atoms)
        return atoms

    def pseudopotentials(self) -> str:
        """The text of those that its frames were computed with, or `none`."""
        path = self.path / PSEUDOPOTENTIALS
        return path.read_text(encoding="utf-8") if path.exists() else "none"

    def check(self, command: str, digest: str) -> None:
        """Refuse a folder that holds another command's run, or other files'. Writes nothing."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"The output {self.path} is a file, not a folder.")
        if not self.holds_run:
            ours: tuple[str, ...] = RESULTS, TRAJECTORY, checkpoint.NEWEST, CONFIG
            ours += (POTENTIAL, TRAINING, NETWORK) * (command in ("fit", "learn")) + (LABELS,) * (
                command == "learn"
            )
            if taken := [name for name in ours if (self.path / name).exists()]:
                raise InputError(
                    f"{self.path} already holds {taken[0]}, which this run would overwrite. Choose "
                    "another --output."
                )
            return
        self.check_command(command)
        if (stored := self.record()["structure"]) != digest:
            same_atoms = stored.partition("+")[0] == digest.partition("+")[0]
            self.refuse([f"the {'potential' if same_atoms else 'structure'} differs"])

    def check_command(self, command: str) -> None:
        if (stored := self.record()["command"]) != command:
            self.refuse([f"it is a `{stored}` run"])

    def refuse(self, differences: list[str]) -> None:
        if differences:
            raise InputError(
                f"{self.path} holds another job: {'; '.join(differences)}. Choose another --output."
            )

    def check_free(self) -> None:
        if (self.path / LOCK).exists():
            self._take_lock().release()

    def _take_lock(self) -> BaseFileLock:
        """The kernel releases it however the process ends, so it is never stale."""
        lock = FileLock(self.path / LOCK, timeout=0, thread_local=False, fallback_to_soft=False)
        try:
            lock.acquire()
        except Timeout:
            raise FolderBusyError(f"Another run is writing {self.path} now.") from None
        return lock

    def open(
        self,
        command: str,
        digest: str,
        settings: Settings,
        structures: list[Atoms],
        may_differ: Collection[str] = ("pseudopotentials",),
    ) -> None:
        """Lock the folder until `close`, and record the job.

        A run that goes on keeps its settings as they were stored, but for those that are free.
        The caller has compared those that `may_differ` in another way.
        """
        self.check(command, digest)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = self._take_lock()
        except OSError as error:
            raise InputError(
                f"The output {self.path} cannot be written: {error.strerror}."
            ) from None
        record: dict[str, Any] = {"format_version": RECORD_VERSION, "starts": []}
        values = settings.model_dump(mode="json", exclude_none=True)
        if self.holds_run:
            try:  # another run may have come and gone meanwhile
                self.check(command, digest)
                old, new = identity(self.settings()), identity(settings)
                names = (n for n in new if old[n] != new[n] and n not in may_differ)
                self.refuse([f"{name} was {old[name]}, not {new[name]}" for name in names])
            except InputError:
                self.close()
                raise
            record = self.record()
            before, now = flattened(record["settings"]), flattened(values)
            kept = {name: value for name, value in before.items() if name not in FREE_ON_RESUME}
            values = nested(kept | {name: now[name] for name in now if name in FREE_ON_RESUME})
        self._write_record(record | {"command": command, "structure": digest, "settings": values})
        hdf5.write_text(self.path / CONFIG, tomli_w.dumps(values))
        if structures and not (self.path / STRUCTURE).exists():
            with hdf5.replacing(self.path / STRUCTURE) as scratch:
                ase.io.write(scratch, structures, format="traj", parallel=False)

    def close(self) -> None:
        if self._lock is not None:
            self._results.drop_twin()
            self._trajectory.drop_twin()
            self._lock.release()
            self._lock = None

    def note_start(self, devices: Sequence[str], frames: int) -> None:
        versions = {"python": platform.python_version()}
        for name in PACKAGES:
            with contextlib.suppress(metadata.PackageNotFoundError):
                versions[name] = metadata.version(name)
        start = {
            "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
            "first_frame": frames,
            "ranks": len(devices),
            "devices": devices,
            "versions": versions,
        }
        self.note(starts=[*self.record()["starts"], start])

    def note(self, **entries: Any) -> None:
        self._write_record(self.record() | entries)

    def summarise(self, **entries: Any) -> None:
        self.note(summary=self.record().get("summary", {}) | entries)

    def frames(self, count: int | None = None) -> Sequence[Frame]:
        """All, or the first `count`. They are read as they are used."""
        return StoredFrames.of(self.path / RESULTS, count)

    def append(self, index: int, *frames: Frame) -> None:
        with self._results.changing() as file:
            hdf5.add(file, "results", {results.entry_name(index): results.entry_of(frames)})
        if text := trajectory_text(frames):
            with self._trajectory.changing() as file:
                file.seek(0, os.SEEK_END)
                file.write(text.encode())

    def rewrite_trajectory(self, frames: Sequence[Frame]) -> None:
        """The results file is the record; the trajectory is derived from it."""
        if frames or (self.path / TRAJECTORY).exists():
            self._trajectory.drop_twin()
            with (
                hdf5.replacing(self.path / TRAJECTORY) as scratch,
                scratch.open("w", encoding="utf-8") as file,
            ):
                file.writelines(trajectory_text([frame]) for frame in frames)

    def write_labels(self, frames: Sequence[Frame], inputs: list[Atoms] | None = None) -> None:
        """Each keeps the keys of its frame among the `inputs`."""
        labels = [
            frame.to_label(index, inputs and inputs[index])
            for index, frame in enumerate(frames)
            if not frame.failure
        ]
        hdf5.write_text(self.path / LABELS, extxyz(labels))

    def _write_record(self, record: dict[str, Any]) -> None:
        hdf5.write_text(self.path / RECORD, json.dumps(record, indent=1))
