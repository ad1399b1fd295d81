"""The bands as a model of forces, and the teacher that is fitted on them."""

import functools
from pathlib import Path

import numpy as np
import pytest
import toy
from ase import Atoms

from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.io import checkpoint
from qmcmd.io.labels import read_labels
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.training import long_range, regression
from qmcmd.potential.training.design import design
from qmcmd.potential.training.rows import Rows
from qmcmd.potential.training.teacher import Teacher
from qmcmd.qmc.engine import transfer
from qmcmd.qmc.engine.band_forces import BandForces

pytestmark = pytest.mark.xdist_group("teacher")
DATASET = Path(__file__).parents[2] / "datasets" / "hydrogen"
HYDROGEN, MIXTURES = (checkpoint.read_model(path)["model"] for path in transfer.SHIPPED)


def mixture():
    cell = [[2.1, 0, 0], [0.3, 2.0, 0], [0.2, -0.1, 2.3]]
    sites = [[0, 0, 0], [0.5, 0.45, 0.1], [0.1, 0.55, 0.5], [0.55, 0, 0.6], [0.7, 0.6, 0.75]]
    return Atoms("HHeHHHe", scaled_positions=sites, cell=cell, pbc=True)


def assert_derivatives(function, atoms, step, tolerance):
    """Of rows, as central differences along a random move and a random strain."""
    random, rows = np.random.default_rng(3), function(atoms)
    move, strain = (random.standard_normal(size) for size in (3 * len(atoms), 6))

    def moved(by):
        return Atoms(atoms, positions=atoms.positions + by * move.reshape(-1, 3))

    def strained(by):
        other = atoms.copy()
        other.set_cell(atoms.cell @ (np.eye(3) + by * np.tensordot(strain, UNIT_STRAINS, 1)), True)
        return other

    for changed, expected in (moved, -move @ rows[1:-6]), (strained, strain @ rows[-6:]):
        slope = (function(changed(step))[0] - function(changed(-step))[0]) / (2 * step)
        np.testing.assert_allclose(slope, expected, rtol=tolerance)


def test_the_bands_forces_and_stress_are_the_derivatives_of_their_energy():
    bands = BandForces(MIXTURES, [atoms := mixture()])
    assert_derivatives(lambda each: bands.row(each, 10), atoms, 3e-3, 3e-3)


def test_so_are_those_of_the_long_range_terms():
    assert_derivatives(lambda each: long_range.pair_terms(each, (1, 2)), mixture(), 1e-6, 1e-5)
    longer = functools.partial(long_range.longer_terms, elements=(1, 2), end=1.6)
    assert_derivatives(longer, mixture(), 1e-6, 1e-5)


def test_the_bands_of_a_cell_and_of_its_repeat_agree():
    bands = BandForces(MIXTURES, [atoms := mixture()])
    one, two = bands.row(atoms, 3000), bands.row(atoms * (2, 1, 1), 3000)
    np.testing.assert_allclose(two[1:-6], np.tile(one[1:-6], 2), atol=0.05)
    assert two[0] == pytest.approx(2 * one[0], abs=0.03)


def test_on_qmc_labels_the_teacher_has_under_half_of_the_expansions_error():
    labels = read_labels(DATASET / "labels-6.extxyz")
    structures, basis = [label.bare_atoms() for label in labels], Basis.of((1,), 2.25, 60)
    bands, designs = BandForces(HYDROGEN, structures), [design(basis, x) for x in structures]
    teacher = Teacher(basis, labels, designs, [bands.row(atoms, 1700) for atoms in structures])
    rows = [Rows.of_design(label, *each) for label, each in zip(labels, designs, strict=True)]
    own, plain = teacher.validation["held_out"], regression.fit(basis, rows).validation["held_out"]
    assert own["forces"] < plain["forces"] / 2


def test_labels_of_one_small_cell_leave_no_long_wave_that_a_liquid_falls_into():
    """As the real bands do, the stand-in makes a wave too cheap that only a longer cell has."""

    def row(atoms):
        energy, forces, stress = toy.exact(atoms).values()
        attraction = -30 * long_range.longer_terms(atoms, (1,), 0.55) @ [1, 0]
        return np.r_[energy, forces.ravel(), stress * atoms.get_volume()] + attraction

    def in_a_wave(seed):
        atoms = toy.shaken(seed) * (2, 1, 1)
        atoms.positions[:, 0] += 0.2 * np.sin(2 * np.pi * atoms.get_scaled_positions()[:, 0])
        return atoms

    basis, cells = Basis.of((1,), 2.5, 40), list(map(toy.shaken, range(8)))
    labels = [toy.noisy_label(atoms, np.random.default_rng(n)) for n, atoms in enumerate(cells)]
    designs = [design(basis, atoms) for atoms in cells]
    teacher = Teacher(basis, labels, designs, list(map(row, cells)))
    local = regression.fit(basis, [Rows.of(basis, label) for label in labels])
    *drawn, last = (teacher.label(atoms, row(atoms)) for atoms in map(in_a_wave, range(10, 15)))
    extended = teacher.extended(last, teacher.extension(drawn, local))
    exact = toy.exact(last.bare_atoms())["forces"]
    wave = np.sin(2 * np.pi * last.bare_atoms().get_scaled_positions()[:, 0])
    before, after = ((each.results["forces"] - exact)[:, 0] @ wave for each in (last, extended))
    assert abs(after) < before / 5


def test_the_teachers_corrections_take_out_the_size_error_and_leave_the_noise_whole():
    """The stand-in for the bands is the true liquid, whose small cells are too stiff."""

    def row(atoms):
        energy, forces, stress = toy.exact(atoms).values()
        return np.r_[energy, forces.ravel(), stress * atoms.get_volume()]

    basis, cells = Basis.of((1,), 1.3, 20), [toy.shaken(seed, 2 + seed // 6) for seed in range(8)]
    labels = [
        toy.noisy_label(atoms, np.random.default_rng(n), 1, 1 + 8 * (1 / len(atoms) - 1 / 108))
        for n, atoms in enumerate(cells)
    ]
    designs = [design(basis, atoms) for atoms in cells]
    teacher = Teacher(basis, labels, designs, list(map(row, cells)))
    before, after = [], []
    for atoms, label, correction in zip(cells[:6], labels, teacher.corrections(), strict=False):
        taught = teacher.label(atoms, row(atoms)).results["forces"]
        assert np.std(taught - toy.exact(atoms)["forces"]) < toy.NOISE["forces"] / 4
        before.append(np.ravel(label.results["forces"] - taught))
        after.append(before[-1] + correction[1:-6])
    assert np.std(before) > 1.3 * toy.NOISE["forces"]
    assert np.std(after) == pytest.approx(toy.NOISE["forces"], rel=0.1)
