"""A run's folder: its identity, lock, results and trajectory."""

import contextlib
import fcntl
import json
import os
import platform
import time
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import ase.io
import tomli_w
from ase import Atoms

from qmcmd.errors import InputError
from qmcmd.inputs.config import Settings, validated
from qmcmd.storage import blocks, checkpoint, hdf5
from qmcmd.storage.extxyz import extxyz, trajectory_text
from qmcmd.storage.frame import Frame
from qmcmd.storage.growing import GrowingFile
from qmcmd.storage.potentials import POTENTIAL

CONFIG, STRUCTURE, RESULTS = "config.toml", "structure.traj", "results.h5"
RECORD, TRAJECTORY, LOCK = "run.json", "trajectory.extxyz", ".lock"
LABELS, PSEUDOPOTENTIALS = "labels.extxyz", "pseudopotentials.nw"
RECORD_VERSION = 1
PACKAGES = "qmcmd", "jax", "jaxlib", "flax", "optax", "numpy", "scipy", "ase", "mpi4py", "prefect"
# These may change when a run is continued. Structure and potential are compared by content.
FREE_ON_RESUME = {
    *("ranks", "format", "units", "elements", "potential"),
    *("md.steps", "relax.steps", "learn.minutes", "learn.target_error"),
}


class FolderBusyError(InputError):
    """Another run is writing the folder."""


def identity(settings: Settings) -> dict[str, Any]:
    """The settings that make a job what it is, by dotted name."""
    flat: dict[str, Any] = {}
    for name, value in settings.model_dump(mode="json").items():
        inner = value.items() if isinstance(value, dict) else [(None, value)]
        flat |= {name if key is None else f"{name}.{key}": each for key, each in inner}
    return {name: value for name, value in flat.items() if name not in FREE_ON_RESUME}


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: IO[str] | None = None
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
        return validated(Settings, self.record()["settings"])

    def check(self, command: str, digest: str, settings: Settings) -> None:
        """Refuse a folder that holds anything but this job. Writes nothing."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"The output {self.path} is a file, not a folder.")
        if not self.holds_run:
            ours: tuple[str, ...] = RESULTS, TRAJECTORY, checkpoint.NEWEST, CONFIG
            ours += {"fit": (POTENTIAL,), "learn": (POTENTIAL, LABELS)}.get(command, ())
            if taken := [name for name in ours if (self.path / name).exists()]:
                raise InputError(
                    f"{self.path} already holds {taken[0]}, which this run would overwrite. Choose "
                    "another --output."
                )
            return
        record, old, new = self.record(), identity(self.settings()), identity(settings)
        differences = [f"{n} was {old[n]}, not {new[n]}" for n in new if old[n] != new[n]]
        if record["structure"] != digest:
            same_atoms = record["structure"].partition("+")[0] == digest.partition("+")[0]
            differences.insert(0, f"the {'potential' if same_atoms else 'structure'} differs")
        if record["command"] != command:
            differences = [f"it is a `{record['command']}` run"]
        if differences:
            raise InputError(
                f"{self.path} holds another job: {'; '.join(differences)}. Choose another --output."
            )

    def check_free(self) -> None:
        if (self.path / LOCK).exists():
            self._take_lock().close()

    def _take_lock(self) -> IO[str]:
        """The kernel releases it however the process ends, so it is never stale."""
        lock = (self.path / LOCK).open("a")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise FolderBusyError(f"Another run is writing {self.path} now.") from None
        return lock

    def open(self, command: str, digest: str, settings: Settings, structures: list[Atoms]) -> None:
        """Lock the folder until `close`, and record the job."""
        self.check(command, digest, settings)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = self._take_lock()
        except OSError as error:
            raise InputError(
                f"The output {self.path} cannot be written: {error.strerror}."
            ) from None
        self.check(command, digest, settings)  # another run may have come and gone meanwhile
        values = settings.model_dump(mode="json", exclude_none=True)
        record = (
            self.record() if self.holds_run else {"format_version": RECORD_VERSION, "starts": []}
        )
        self._write_record(record | {"command": command, "structure": digest, "settings": values})
        hdf5.write_text(self.path / CONFIG, tomli_w.dumps(values))
        if structures and not (self.path / STRUCTURE).exists():
            with hdf5.replacing(self.path / STRUCTURE) as scratch:
                ase.io.write(scratch, structures, format="traj", parallel=False)

    def close(self) -> None:
        if self._lock is not None:
            self._results.drop_twin()
            self._trajectory.drop_twin()
            self._lock.close()
            self._lock = None

    def note_start(self, devices: list[str], frames: int) -> None:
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

    def frames(self) -> list[Frame]:
        if not (self.path / RESULTS).exists():
            return []
        return blocks.frames_of(hdf5.read(self.path / RESULTS, "results"))

    def append(self, index: int, *frames: Frame) -> None:
        with self._results.changing() as file:
            hdf5.add(file, "results", blocks.entries(index, frames))
        if text := trajectory_text(frames):
            with self._trajectory.changing() as file:
                file.seek(0, os.SEEK_END)
                file.write(text.encode())

    def rewrite_trajectory(self, frames: list[Frame]) -> None:
        """The results file is the record; the trajectory is derived from it."""
        if frames or (self.path / TRAJECTORY).exists():
            self._trajectory.drop_twin()
            hdf5.write_text(self.path / TRAJECTORY, trajectory_text(frames))

    def write_labels(self, frames: list[Frame], inputs: list[Atoms] | None = None) -> None:
        """Each keeps the keys of its frame among the `inputs`."""
        labels = [
            frame.to_label(index, inputs and inputs[index])
            for index, frame in enumerate(frames)
            if not frame.failure
        ]
        hdf5.write_text(self.path / LABELS, extxyz(labels))

    def _write_record(self, record: dict[str, Any]) -> None:
        hdf5.write_text(self.path / RECORD, json.dumps(record, indent=1))
