"""The network, in the shipped potential and for several elements."""

import dataclasses
import functools
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from scipy.spatial.transform import Rotation
from systems import DATA

from qmcmd import InputError, LearnedCalculator
from qmcmd.core.statistics import rms_without_noise
from qmcmd.dynamics import NoisyLangevin
from qmcmd.io.labels import read_labels
from qmcmd.jobs.fit import fit_files
from qmcmd.potential.model import Potential
from qmcmd.potential.models import equivariant
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.source import locate
from qmcmd.potential.training.design import design

pytestmark = pytest.mark.xdist_group("network")
DATASET = Path(__file__).parents[2] / "datasets" / "hydrogen"
SHIPPED = Potential.read(locate("hydrogen"))


def attached(atoms):
    atoms.calc = LearnedCalculator(SHIPPED, quiet=True)
    return atoms


def thin_cell():
    """Atoms meet their own images, and some lie outside."""
    atoms = Atoms("H2", [[0, 0, 0], [0.9, 0.7, 0.8]], cell=[1.6, 1.5, 1.7], pbc=True) * (1, 1, 3)
    atoms.set_cell(atoms.cell + np.tril(np.full((3, 3), 0.3), -1), scale_atoms=True)
    atoms.rattle(0.15, seed=1)
    atoms.positions[2] += 2 * atoms.cell[0]
    return attached(atoms)


def test_forces_and_stress_are_the_derivatives_of_the_energy():
    assert SHIPPED.network
    atoms = thin_cell()
    forces, stress = atoms.get_forces(), atoms.get_stress()
    np.testing.assert_allclose(forces, calculate_numerical_forces(atoms, 1e-5), atol=1e-6)
    np.testing.assert_allclose(stress, calculate_numerical_stress(atoms, 1e-6), atol=1e-6)


def test_turning_mirroring_reordering_and_repeating_change_nothing():
    atoms, turn = thin_cell(), -Rotation.random(rng=2).as_matrix()
    other = atoms.repeat((3, 2, 1))[::-1]
    other.set_cell(other.cell @ turn, scale_atoms=True)
    other.translate([0.3, 9, -2])
    energy = attached(other).get_potential_energy()
    assert energy == pytest.approx(6 * atoms.get_potential_energy(), abs=1e-9)
    np.testing.assert_allclose(other.get_forces()[:-7:-1], atoms.get_forces() @ turn, atol=1e-9)


def test_a_network_of_three_elements_tells_them_apart_and_has_the_same_symmetries():
    random, basis = np.random.default_rng(0), Basis.of((1, 2, 3), SHIPPED.basis.cutoff, 1)
    network = equivariant.network_of(basis.cutoff, equivariant.initial_weights(3, 10.0, random))
    both = dataclasses.replace(SHIPPED, basis=basis, weights=np.zeros(basis.size), network=network)
    core = dataclasses.replace(both, network=None)

    def of(atoms):
        whole, rest = both.predict(atoms), core.predict(atoms)
        return whole["energy"] - rest["energy"], whole["forces"] - rest["forces"]

    atoms, turn = thin_cell(), -Rotation.random(rng=2).as_matrix()
    atoms.numbers = [1, 3, 2, 1, 1, 3]
    (energy, forces), other, moved, swapped = of(atoms), atoms[::-1], atoms.copy(), atoms.copy()
    other.set_cell(other.cell @ turn, scale_atoms=True)
    np.testing.assert_allclose(of(other)[1][::-1], forces @ turn, atol=1e-9)
    moved.positions += (move := 1e-7 * random.standard_normal((6, 3)))
    assert of(moved)[0] - energy == pytest.approx(-np.sum(move * forces), rel=1e-4)
    swapped.numbers = [3, 1, 2, 1, 1, 3]
    assert abs(of(swapped)[1] - forces).max() > 0.1 * abs(forces).max()


def test_the_shipped_weights_give_the_shipped_matrices():
    again = equivariant.network_of(SHIPPED.basis.cutoff, SHIPPED.network.weights)
    close = functools.partial(np.testing.assert_allclose, atol=1e-12)
    jax.tree.map(close, again.matrices, SHIPPED.network.matrices)


def test_a_neighbour_fades_out_and_a_close_one_is_pushed_away():
    def push(distance):
        return attached(Atoms("H3", [[0, 0, 0], [-0.7, 0.2, 0], [distance, 0, 0]])).get_forces()[
            2, 0
        ]

    cutoff = SHIPPED.basis.cutoff
    assert push(cutoff + 1e-6) == 0
    assert push(cutoff - 1e-4) == pytest.approx(2 * push(cutoff - 5e-5), rel=1e-2)
    assert min(map(push, np.linspace(0.06, 0.55, 20))) > 0


def test_a_fit_from_it_keeps_the_network_and_sees_the_same_function(tmp_path):
    fit_files([DATASET / "unfitted.extxyz"], tmp_path / "run", None, {"potential": "hydrogen"})
    fitted, atoms = Potential.read(tmp_path / "run" / "potential.h5"), thin_cell()
    matrix, fixed = design(SHIPPED.basis, atoms, SHIPPED.network)
    forces = fitted.predict(atoms)["forces"]
    np.testing.assert_allclose(forces.ravel(), (matrix @ fitted.weights + fixed)[1:-6], atol=1e-9)
    np.testing.assert_allclose(forces, atoms.get_forces(), atol=0.1)


def test_a_network_that_lacks_a_matrix_is_refused(tmp_path):
    SHIPPED.write(path := tmp_path / "potential.h5")
    with h5py.File(path, "r+") as file:
        del file["network/layers/1/receive"]
    with pytest.raises(InputError, match="not a whole potential"):
        Potential.read(path)


def test_it_states_its_error_on_liquids_that_were_never_fitted():
    misses, stated = [], []
    for label in read_labels(DATASET / "unfitted.extxyz"):
        mean, error = label.estimates["forces"]
        predicted = SHIPPED.assess(label.to_atoms()).frame.estimates["forces"]
        misses.append((mean - predicted.mean, error))
        stated.append(predicted.error)
    assert 1 / 1.5 < rms_without_noise(misses).mean / np.mean(stated) < 1.5


def test_a_density_wave_costs_what_qmc_says_at_least_and_dies_out():
    (label,) = read_labels(DATASET / "density_wave.extxyz")
    atoms, (energy, error) = attached(label.to_atoms()), label.estimates["energy"]

    def structure_factor():
        sums = np.exp(2j * np.pi * atoms.get_scaled_positions()).sum(0)
        return max(abs(sums) ** 2) / len(atoms)

    assert structure_factor() > 6
    assert atoms.get_potential_energy() > energy - 3 * error
    thermostat = {"temperature_K": 1500, "friction": 0.1 / units.fs}
    NoisyLangevin(atoms, 0.5 * units.fs, **thermostat, rng=np.random.default_rng(0)).run(300)
    assert structure_factor() < 1  # that of an ideal gas


def test_a_potential_of_format_1_gives_what_it_gave():
    calculator = LearnedCalculator(DATA / "potential_format_1.h5", quiet=True)
    atoms = Atoms("H3", [[0, 0, 0], [0.8, 0, 0], [0, 1.1, 0]], calculator=calculator)
    assert atoms.get_potential_energy() == pytest.approx(-46.289726689, abs=1e-8)
