"""Storing a frame: its cost, and what a kill, a full disk or a reader finds."""

import fcntl
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import ase.io
import h5py
import numpy as np
import pytest
from ase import Atoms

from qmcmd.core.estimate import Estimate
from qmcmd.io.folder import RESULTS, TRAJECTORY, RunFolder
from qmcmd.io.frame import Frame
from qmcmd.settings import Settings


def frame(index, atoms=8):
    values = np.random.default_rng(index).random((atoms, 3))
    estimates = {"energy": Estimate(float(index), 0.1), "forces": Estimate(values, values)}
    covariance = np.outer(values, values)
    return Frame.of(Atoms([1] * atoms, values), estimates=estimates, force_covariance=covariance)


def opened(path):
    folder = RunFolder(Path(path))
    folder.open("md", "any", Settings(), [])
    return folder


def filled(path, count):
    folder = opened(path)
    for index in range(count):
        folder.append(index, frame(index))
    return folder


def whole_frames(path):
    """The number in both files, read as the manual describes."""
    with h5py.File(path / RESULTS) as file:
        for index, name in enumerate(sorted(file)):
            assert (name, file[name].attrs["energy"]) == (f"frame_{index:08d}", index)
            np.testing.assert_equal(file[name]["force_covariance"], frame(index).force_covariance)
        count = len(file)
    energies = [atoms.get_potential_energy() for atoms in ase.io.read(path / TRAJECTORY, ":")]
    assert energies == list(range(len(energies)))
    return count, len(energies)


def keep_storing(path):
    folder = opened(path)
    frames = folder.frames()
    folder.rewrite_trajectory(frames)
    for index in range(len(frames), 10**6):
        folder.append(index, frame(index))
        print(index, flush=True)


def test_the_bytes_moved_for_a_frame_do_not_grow_with_the_run(tmp_path):
    def moved():
        counts = dict(line.split(":") for line in Path("/proc/self/io").read_text().splitlines())
        return int(counts["rchar"]) + int(counts["wchar"])

    folder, totals = opened(tmp_path), []
    for index in range(400):
        folder.append(index, frame(index))
        totals.append(moved())
    costs = np.diff(totals)
    assert costs[-40:].mean() < 1.5 * costs[20:60].mean()
    folder.close()
    assert whole_frames(tmp_path) == (400, 400)
    assert {path.name for path in tmp_path.glob(".*")} == {".lock"}


def test_a_kill_at_any_moment_loses_no_stored_frame(tmp_path):
    script = f"import runpy; runpy.run_path({__file__!r})['keep_storing']({str(tmp_path)!r})"
    for pause in np.random.default_rng(0).uniform(0.02, 0.1, 6):
        with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as writer:
            first = writer.stdout.readline()
            time.sleep(pause)
            writer.kill()
            stored = int((first + writer.stdout.read()).split()[-1]) + 1
        assert set(whole_frames(tmp_path)) <= {stored, stored + 1}


def test_a_full_disk_loses_nothing_and_the_run_can_go_on(tmp_path):
    folder, limits = filled(tmp_path, 5), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / RESULTS).stat().st_size + 99, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            folder.append(5, frame(5))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert whole_frames(tmp_path) == (5, 5)
    for index in range(5, 8):
        folder.append(index, frame(index))
    assert whole_frames(tmp_path) == (8, 8)


def test_a_readers_or_a_backups_copy_stays_as_it_was(tmp_path):
    folder = filled(tmp_path / "run", 3)
    os.link(folder.path / TRAJECTORY, tmp_path / "backup")
    text, content = ((folder.path / name).read_bytes() for name in (TRAJECTORY, RESULTS))
    with (folder.path / RESULTS).open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_SH)  # as the HDF5 library does
        for index in range(3, 7):
            folder.append(index, frame(index))
        assert held.read() == content
    assert (tmp_path / "backup").read_bytes() == text
    assert whole_frames(folder.path) == (7, 7)
