import resource

import h5py
import numpy as np
import pytest

from qmcmd import InputError
from qmcmd.io import checkpoint, hdf5


def state(number):
    return {"number": number, "name": "Å", "inner": {"array": np.arange(5000.0) + number}}


@pytest.fixture
def folder(tmp_path):
    for number in (1, 2):
        checkpoint.save(tmp_path, state(number))
    return tmp_path


def test_damage_anywhere_falls_back_or_is_harmless(folder):
    path = folder / checkpoint.NEWEST
    sound, fallbacks = path.read_bytes(), 0
    for position in [*range(0, 3000, 37), *range(3000, len(sound), 2111)]:
        path.write_bytes(sound[:position] + bytes([sound[position] ^ 16]) + sound[position + 1 :])
        tree, warning = checkpoint.load(folder)
        np.testing.assert_equal(tree, state(1 if warning else 2))
        fallbacks += bool(warning)
    assert fallbacks > 20


def test_a_damaged_checkpoint_never_replaces_a_sound_one(folder):
    (folder / checkpoint.NEWEST).write_bytes(b"cut")
    assert "Falling back" in checkpoint.load(folder)[1]
    checkpoint.save(folder, state(3))
    assert hdf5.read(folder / checkpoint.PREVIOUS, "checkpoint")["number"] == 1


def test_two_damaged_checkpoints_are_an_error(folder):
    for name in (checkpoint.NEWEST, checkpoint.PREVIOUS):
        (folder / name).write_bytes(b"")
    with pytest.raises(InputError, match="No checkpoint can be read"):
        checkpoint.load(folder)


def test_a_write_that_runs_out_of_room_loses_nothing(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            checkpoint.save(folder, state(3))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_newer_format_is_named_and_not_passed_over(folder):
    with h5py.File(folder / checkpoint.NEWEST, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="newer qmcmd"):
        checkpoint.load(folder)
