"""Twists that stand for their images, against the whole grid."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.lj import LennardJones
from systems import bcc

from qmcmd import System
from qmcmd.core.lattice import monkhorst_pack
from qmcmd.io.config import resolve
from qmcmd.qmc.hamiltonian.symmetry import Symmetry
from qmcmd.qmc.vmc.twists import distinct, twists_for


def test_the_projector_keeps_real_forces_and_stress_and_removes_all_else():
    atoms = bulk("BeO", "wurtzite", a=5.1, c=8.3, u=0.36) * (1, 1, 2)
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    atoms.calc = LennardJones(sigma=2.8, rc=8)
    derivatives = np.r_[-atoms.get_forces().ravel(), atoms.get_stress() * atoms.get_volume()]
    projector = Symmetry.of(System(atoms.numbers, atoms.positions, atoms.cell)).projector()
    assert np.abs(derivatives[:-6]).max() > 0.1
    np.testing.assert_allclose(derivatives @ projector, derivatives, atol=1e-8)
    np.testing.assert_allclose(projector @ projector, projector, atol=1e-12)
    assert np.trace(projector) == pytest.approx(4)  # each element along the axis, a and c


@pytest.mark.parametrize(("grid", "count"), [(2, 1), (4, 4), (6, 10), (8, 20)])
def test_a_cubic_cell_has_the_special_points_of_monkhorst_and_pack(grid, count):
    crystal = bcc(2, 1.31)
    twists, weights = distinct(monkhorst_pack((grid,) * 3), crystal, Symmetry.of(crystal), False)
    assert len(twists) == count
    squares = np.sum(monkhorst_pack((grid,) * 3) ** 2, axis=1)
    assert weights @ np.sum(twists[:, 0] ** 2, axis=1) == pytest.approx(squares.mean())


def test_the_grid_follows_the_cell_and_the_preset_and_a_small_move_counts():
    def count(system, **options):
        settings = resolve(options={"bulk": True} | options)
        return len(twists_for(system, np.eye(3), system.cell, settings)[0])

    crystal = bcc(2, 1.31)
    moved = crystal.positions + 1e-3 * np.random.default_rng(0).standard_normal((16, 3))
    assert count(crystal) == count(bcc(2, 1.6)) == 10
    assert count(crystal, symmetry=False) == count(System([1] * 16, moved, crystal.cell)) == 108
    assert count(crystal, preset="quick") == count(bcc(3, 1.31)) == 4
    assert count(crystal, twists=(1, 1, 1)) == 1
