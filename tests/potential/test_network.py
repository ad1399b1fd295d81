"""The shipped potential's network, and the bands that taught it."""

import importlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from scipy.spatial.transform import Rotation
from systems import DATA

from qmcmd import InputError, LearnedCalculator, System
from qmcmd.core.lattice import UNIT_STRAINS, monkhorst_pack
from qmcmd.core.ranks import Ranks
from qmcmd.core.statistics import rms_without_noise
from qmcmd.dynamics import NoisyLangevin
from qmcmd.io.labels import read_labels
from qmcmd.jobs.fit import fit_files
from qmcmd.potential.model import Potential
from qmcmd.potential.source import locate
from qmcmd.potential.training.design import design
from qmcmd.qmc.finite_size import one_body
from qmcmd.qmc.vmc import twists
from qmcmd.qmc.wavefunction.build import build
from qmcmd.settings import WaveFunctionSettings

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


def test_the_teachers_bands_are_those_of_the_wave_function(monkeypatch):
    monkeypatch.syspath_prepend(DATASET)
    script, atoms = importlib.import_module("band_energy"), thin_cell()
    monkeypatch.setattr(script, "STRENGTH", 1)
    monkeypatch.setattr(script, "STRENGTH_POWER", 0)
    model, row = script.MODEL, script.band_row(atoms)
    system = System(atoms.numbers, atoms.positions / units.Bohr, atoms.cell.array / units.Bohr)
    points = monkhorst_pack(twists.even_grid(system.cell, script.SPAN / len(atoms)))
    grid = twists.distinct(points, system, None, False)
    orbitals = build(system, WaveFunctionSettings(**model["network"]), grid[0])[0].orbitals
    fits = model["parameters"]["orbitals"]["bands"]
    bands, unused = one_body.BandModel(orbitals, fits, system.positions, system.cell), np.zeros(1)
    found = one_body.correction(bands, (grid[0][:1], unused), grid, np.eye(len(row) - 1), Ranks())
    derivatives = found.gradient.mean * units.Hartree
    # They differ by the smearing, which only the second takes out.
    assert row[0] == pytest.approx(found.energy.mean * units.Hartree, abs=0.01 * len(atoms))
    np.testing.assert_allclose(row[1:-6], -derivatives[:-6] / units.Bohr, atol=0.1)
    np.testing.assert_allclose(row[-6:], derivatives[-6:], atol=0.03 * len(atoms))


def test_the_teachers_forces_and_stress_are_the_derivatives_of_its_terms(monkeypatch):
    monkeypatch.syspath_prepend(DATASET)
    terms, atoms = importlib.import_module("long_range").pair_terms, thin_cell()
    random, moved, strained = np.random.default_rng(3), atoms.copy(), atoms.copy()
    move, strain = (1e-7 * random.standard_normal(size) for size in (3 * len(atoms), 6))
    moved.positions += move.reshape(-1, 3)
    strained.set_cell(atoms.cell @ (np.eye(3) + np.tensordot(strain, UNIT_STRAINS, 1)), True)
    rows = terms(atoms)
    np.testing.assert_allclose(terms(moved)[0] - rows[0], -move @ rows[1:-6], rtol=1e-4)
    np.testing.assert_allclose(terms(strained)[0] - rows[0], strain @ rows[-6:], rtol=1e-4)


def test_a_potential_of_format_1_gives_what_it_gave():
    calculator = LearnedCalculator(DATA / "potential_format_1.h5", quiet=True)
    atoms = Atoms("H3", [[0, 0, 0], [0.8, 0, 0], [0, 1.1, 0]], calculator=calculator)
    assert atoms.get_potential_energy() == pytest.approx(-46.289726689, abs=1e-8)
