import copy
import pickle
import threading

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.calculator import InputError, PropertyNotImplementedError
from ase.calculators.socketio import SocketClient, SocketIOCalculator
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS, FIRE
from ase.vibrations import Vibrations
from services import qmcmd_json, write_inputs
from systems import FOUR_SITES, TRICLINIC

from qmcmd import QMCCalculator, System

pytestmark = pytest.mark.xdist_group("engine")  # one process compiles the kernels for all


@pytest.fixture
def calculator(tmp_path):
    config = write_inputs(tmp_path)[2]
    return lambda **options: QMCCalculator(config=config, **options)


def h2(bond=0.65):
    return Atoms("H2", [[0, 0, 0], [0, 0, bond]])


def crystal():
    return Atoms("H2", FOUR_SITES[:2] * units.Bohr, cell=TRICLINIC * units.Bohr, pbc=True)


def test_one_calculation_serves_everything_and_is_stored(calculator, tmp_path):
    atoms = crystal()
    with calculator(directory=tmp_path / "out") as atoms.calc:
        energy, forces, stress = (
            atoms.get_potential_energy(),
            atoms.get_forces(),
            atoms.get_stress(),
        )
        errors = atoms.calc.errors
        assert (type(energy), forces.shape, errors["stress"].shape) == (float, (2, 3), (6,))
        np.testing.assert_allclose(
            np.diag(atoms.calc.force_covariance), errors["forces"].ravel() ** 2
        )
        ase.io.write(tmp_path / "a.traj", atoms)
    assert atoms == crystal()
    (stored,) = ase.io.read(tmp_path / "out" / "trajectory.extxyz", ":")
    assert (stored.get_potential_energy(), stored.info["energy_error"]) == (
        energy,
        errors["energy"],
    )
    np.testing.assert_allclose(stored.get_stress(), stress)
    np.testing.assert_allclose(stored.arrays["forces_error"], errors["forces"], atol=1e-7)

    atoms.positions[0, 0] += 0.01
    with calculator(directory=tmp_path / "out") as atoms.calc:
        atoms.get_forces()
    assert len(ase.io.read(tmp_path / "out" / "trajectory.extxyz", ":")) == 2


def test_a_reused_calculator_agrees_with_a_fresh_one(calculator):
    options = {"samples": 4096, "optimization_steps": 40}
    reused, triplet, ion = calculator(**options), h2(), h2()
    triplet.set_initial_magnetic_moments([1, 1])
    ion.set_initial_charges([1, 0])
    for atoms in (h2(), crystal(), triplet, ion):
        fresh = calculator(**options)
        difference = reused.get_potential_energy(atoms) - fresh.get_potential_energy(atoms)
        assert abs(difference) < 4 * np.hypot(reused.errors["energy"], fresh.errors["energy"]) < 1


def test_results_are_kept_unless_a_new_force_error_needs_more_samples(calculator):
    atoms = h2()
    atoms.calc = calculator()
    energy, error = atoms.get_potential_energy(), atoms.calc.errors["forces"].max()
    atoms.calc.set(force_error=2 * error)
    assert atoms.get_potential_energy() == energy
    atoms.calc.set(force_error=error / 2)
    assert atoms.get_potential_energy() != energy
    assert atoms.calc.errors["forces"].max() <= error / 2


def test_ases_exceptions(calculator):
    with pytest.raises(PropertyNotImplementedError):
        calculator().get_stress(h2())
    with pytest.raises(InputError, match="on top of each other"):
        calculator().get_forces(h2(0.0))
    with pytest.raises(InputError, match="Did you mean `samples`"):
        calculator(sample=5)


@pytest.mark.parametrize("optimizer", [FIRE, BFGS])
def test_ases_optimisers_find_the_bond(calculator, optimizer):
    atoms = h2()
    atoms.calc = calculator(samples=8192, optimization_steps=60)
    assert optimizer(atoms, logfile=None).run(fmax=0.6, steps=25)
    assert atoms.get_distance(0, 1) == pytest.approx(0.741, abs=0.03)


def test_velocity_verlet_and_vibrations(calculator, tmp_path):
    atoms = h2(0.741)
    atoms.calc = calculator(samples=16_384, optimization_steps=60, optimization={"warm_steps": 10})
    vibrations = Vibrations(atoms, name=tmp_path / "vibrations", delta=0.04)
    vibrations.run()
    assert vibrations.get_frequencies()[-1].real == pytest.approx(4401, rel=0.08)  # cm^-1
    atoms.positions[1, 2] = 0.65
    VelocityVerlet(atoms, 0.5 * units.fs).run(4)
    assert 0.7 < atoms.get_distance(0, 1) < 0.8  # a quarter of a period later


def test_a_cell_filter_expands_a_cell_under_pressure(calculator):
    atoms = crystal()
    atoms.calc = calculator(samples=4096)
    FIRE(
        FrechetCellFilter(atoms, scalar_pressure=-200 * units.GPa), logfile=None, maxstep=0.02
    ).run(steps=2)
    assert atoms.get_volume() > 1.005 * crystal().get_volume()


def test_serving_i_pi_on_a_unix_socket(calculator, tmp_path):
    served, driven = crystal(), crystal()
    served.calc = calculator()
    name = f"qmcmd-{abs(hash(tmp_path))}"
    with SocketIOCalculator(unixsocket=name, timeout=400) as driven.calc:
        client = threading.Thread(
            target=lambda: SocketClient(unixsocket=name).run(served, use_stress=True)
        )
        client.start()
        forces = driven.get_forces()
    client.join()
    np.testing.assert_allclose(forces, served.calc.results["forces"])


def test_copies_of_atoms_compute_beside_the_original(calculator, tmp_path):
    atoms = h2()
    with calculator(directory=tmp_path / "out") as atoms.calc:
        energy = atoms.get_potential_energy()
        twin, thawed = copy.deepcopy(atoms), pickle.loads(pickle.dumps(atoms))
        assert twin.get_potential_energy() == thawed.get_potential_energy() == energy
        twin.positions[1, 2] = thawed.positions[1, 2] = 0.7
        assert twin.get_potential_energy() != energy
        with pytest.warns(UserWarning, match="stores nothing"):
            assert thawed.get_potential_energy() == twin.get_potential_energy()
    assert len(ase.io.read(tmp_path / "out" / "trajectory.extxyz", ":")) == 1


def test_a_charge_in_info_counts_and_reads_back_with_the_constraints(calculator, tmp_path):
    atoms = h2()
    atoms.set_constraint(FixAtoms([0]))
    with calculator(directory=tmp_path / "out") as atoms.calc:
        neutral = atoms.get_potential_energy()
        atoms.info |= {"charge": 1, "spin": 2}
        assert 15 < atoms.get_potential_energy() - neutral < 18  # the ionisation energy
    record = qmcmd_json("inspect", tmp_path / "out" / "trajectory.extxyz")
    assert (record["electrons"], record["fixed"]) == ([1, 0], [0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"walkers": 64}, 'keyword `walkers`. Did you mean `sampling={"walkers": ...}`'),
        ({"dirctory": "a"}, "Did you mean `directory`"),
        ({"pseudopotential": "ccecp"}, "Did you mean `pseudopotentials`"),
    ],
)
def test_a_wrong_keyword_is_answered_with_the_right_one(keywords, message):
    with pytest.raises(InputError, match=message):
        QMCCalculator(**keywords)


def test_a_run_keeps_its_pseudopotential_and_goes_on_with_it(calculator, tmp_path):
    """The exact energy of lithium's one valence electron is -0.19685 Ha."""
    atoms, path = Atoms("Li"), tmp_path / "mine.nw"
    path.write_text(System([3], [[0, 0, 0]], pseudopotentials="ccecp").pseudopotentials)
    for _ in range(2):
        with calculator(directory=tmp_path / "out", pseudopotentials=path) as atoms.calc:
            assert atoms.get_potential_energy() / units.Ha == pytest.approx(-0.19685, abs=1e-3)
        atoms.positions += 0.1
    assert (tmp_path / "out" / "pseudopotentials.nw").read_text() == path.read_text()
    assert len(ase.io.read(tmp_path / "out" / "trajectory.extxyz", ":")) == 2
