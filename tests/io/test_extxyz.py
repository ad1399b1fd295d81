"""The trajectory's text is ASE's, to the byte."""

import dataclasses
import io

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.constraints import FixAtoms

from qmcmd.core.estimate import Estimate
from qmcmd.io.extxyz import trajectory_text
from qmcmd.io.frame import Frame


def frame_of(atoms, **fields):
    random = np.random.default_rng(0)
    shapes = {"energy": (), "forces": (len(atoms), 3)} | ({"stress": 6} if atoms.pbc.any() else {})
    shapes |= {"pressure": ()} if atoms.pbc.any() else {}
    estimates = {
        n: Estimate(1e3 * random.normal(size=s), random.random(s)) for n, s in shapes.items()
    }
    atoms.set_momenta(random.normal(size=(len(atoms), 3)))
    return Frame.of(atoms, estimates=estimates, **fields)


def water(**changes):
    atoms = molecule("H2O")
    for name, value in changes.items():
        getattr(atoms, f"set_{name}")(value)
    return atoms


@pytest.mark.parametrize(
    "frame",
    [
        frame_of(bulk("LiH", "rocksalt", a=4.0) * (2, 1, 3)),
        frame_of(molecule("H"), electrons={"charge": -1, "spin": 1}),
        frame_of(water(masses=[16, 2, 2])),
        frame_of(water(constraint=FixAtoms([1]))),
        frame_of(water(positions=[[0, -0.0, -1e-12], [0.999999996, -9.999999996, 1e-8], [7] * 3])),
        frame_of(water(positions=[[9999.999999999] * 3, [-1e4] * 3, [1e9] * 3])),
        frame_of(water(cell=[[5, 1, 0], [0, 6, 2], [0.5, 0, 7]], pbc=True)),
    ],
    ids=["cell", "lone ion", "isotopes", "held atom", "rounding", "far away", "skewed"],
)
def test_it_is_what_ase_writes_for_the_frames_that_did_not_fail(frame):
    failed = dataclasses.replace(frame, estimates={}, failure="diverged")
    ase.io.write(expected := io.StringIO(), [frame.to_atoms()] * 2, format="extxyz")
    assert trajectory_text([frame, failed, frame]) == expected.getvalue()
