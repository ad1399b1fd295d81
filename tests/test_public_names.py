"""A user's program, with the names that the released manual shows, and no others."""

import inspect
import os
import subprocess
import sys
import tomllib
from importlib import import_module

import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.morse import MorsePotential
from services import TINY, qmcmd, write_inputs

from qmcmd import InputError, QMCCalculator, System, measure
from qmcmd.dynamics import DampedVerlet, NoisyLangevin, NoisyRelaxation
from qmcmd.estimators import angles, cutoffs, hellmann_feynman, pulay, stein, structure

pytestmark = pytest.mark.xdist_group("engine")
PARAMETERS = {
    "QMCCalculator": "directory config quiet",
    "System": "numbers positions cell spins twist",
    "measure": "log_psi system samples seed",
    "LearnedCalculator": "potential quiet",
    "dynamics.DampedVerlet": "atoms timestep friction",
    "dynamics.NoisyLangevin": "atoms timestep temperature_K friction rng",
    "dynamics.NoisyRelaxation": "atoms force_error pressure",
    "estimators.hellmann_feynman.bare": "x q kappa",
    "estimators.hellmann_feynman.ibp1": "x q kappa",
    "estimators.hellmann_feynman.ibp2": "x q kappa",
    "estimators.hellmann_feynman.qian": "x q kappa",
    "estimators.pulay.pulay_term": "energy slope mean_energy mean_slope",
    "estimators.pulay.acceptance_average": "current proposed weight",
    "estimators.cutoffs.cutoff_factor": "kind current proposed epsilon moments",
    "estimators.cutoffs.smooth_polynomial": "moments",
    "estimators.cutoffs.choose_epsilon": "scan",
    "estimators.cutoffs.extrapolate": "epsilons values order",
    "estimators.stein.stein_operator": "log_density field",
    "estimators.stein.codimension_one": "log_density xi weight",
    "estimators.stein.codimension_two": "log_density xi eta shapes",
    "estimators.structure.pair_correlation": "positions scores edges cell selected",
    "estimators.structure.spin_pair_correlations": "electrons scores up edges cell",
    "estimators.structure.electron_nucleus_correlation": "electrons scores nuclei edges cell",
    "estimators.structure.radial_density": "positions scores origins edges cell",
    "estimators.structure.thermal_pair_correlation": "positions forces temperature edges cell",
    "estimators.angles.bond_angle_distribution": (
        "positions scores length_edges cosine_edges cell reach hessians"
    ),
}


@pytest.mark.parametrize("path", PARAMETERS)
def test_arguments_keep_their_homes_names_and_order(path):
    module, _, name = f"qmcmd.{path}".rpartition(".")
    found = inspect.signature(getattr(import_module(module), name)).parameters
    released = PARAMETERS[path].split()
    assert [each for each in found if each in released] == released
    for position, (name, parameter) in enumerate(found.items()):
        if name not in released and parameter.kind != parameter.VAR_KEYWORD:
            assert parameter.default is not parameter.empty
            assert position >= len(released) or parameter.kind == parameter.KEYWORD_ONLY


def test_measure_and_its_result():
    system = System(numbers=[1], positions=[[0, 0, 0]], cell=None, spins=(1, 0), twist=(0, 0, 0))
    result = measure(lambda x, nuclei, cell: -jnp.linalg.norm(x - nuclei), system, 640, seed=1)
    assert (result.energy.mean, result.variance.mean) == pytest.approx((-0.5, 0))
    for forces in result.forces, result.hellmann_feynman_forces, result.pulay_forces:
        np.testing.assert_allclose([forces.mean, forces.error], np.zeros((2, 1, 3)), atol=1e-9)
    assert result.stress is result.virial_stress is result.pressure is result.pulay_pressure is None
    assert (result.force_covariance.shape, result.samples, result.warnings) == ((3, 3), 640, ())
    assert result.epsilon == 0.2
    with pytest.raises(InputError):
        System([1, 1], np.zeros((2, 3)))


def test_the_calculator_and_the_dynamics():
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.65]])
    with QMCCalculator(quiet=True, **tomllib.loads(TINY)) as atoms.calc:
        DampedVerlet(atoms, timestep=0.3 * units.fs, friction=0.1).run(1)
        thermostat = NoisyLangevin(atoms, 0.1 * units.fs, temperature_K=300, friction=1.0)
        thermostat.run(1)
        assert (atoms.calc.errors["forces"].size, atoms.calc.force_covariance.size) == (6, 36)
    assert 0 < thermostat.noise_share < 1
    atoms.calc = MorsePotential(r0=0.7, rho0=2)
    relaxation = NoisyRelaxation(atoms, force_error=0.01, pressure=None)
    assert relaxation.run(40)
    assert atoms.get_distance(0, 1) == pytest.approx(0.7, abs=0.005)
    assert (relaxation.position_errors.shape, relaxation.cell_errors) == ((2, 3), None)


def test_the_parts_of_the_estimators():
    x, q = np.array([0, 0, 2.0]), np.array([1.0, 0, 0])
    forms = (
        hellmann_feynman.bare,
        hellmann_feynman.ibp1,
        hellmann_feynman.ibp2,
        hellmann_feynman.qian,
    )
    np.testing.assert_allclose([form(x, q) for form in forms], [x / 8, q, q / 2, q / 2])
    assert pulay.pulay_term(np.array([3.0]), np.array([[5.0]]), 1, 2) == 12
    assert pulay.acceptance_average(np.array([1.0]), np.array([3.0]), np.array([0.25])) == 1.5
    assert list(cutoffs.cutoff_factor("one_point", x, q, 0.5)) == [0, 0, 1]
    assert cutoffs.smooth_polynomial(1)(1) == pytest.approx(1)
    line = cutoffs.extrapolate(np.array([1.0, 2]), np.array([[2.0, 3], [4, 5]]), 1)
    assert (line.mean, line.error) == pytest.approx((2, 1))
    assert cutoffs.choose_epsilon([line, line]) == 1

    def log_density(y):
        return -y @ y / 2

    assert stein.stein_operator(log_density, lambda y: y)(x) == -1
    assert stein.codimension_one(log_density, lambda y: y[2])(x, 3) == -2
    assert stein.codimension_two(log_density, lambda y: y[2], lambda y: y[0])(x + q, 3, 3) == 2

    points = np.random.default_rng(0).uniform(0, 4, (4000, 4, 3))
    scores, edges, cell = 0 * points, np.array([1.0, 2]), 4 * np.eye(3)
    for profile in (
        structure.pair_correlation(points, scores, edges, cell),
        structure.spin_pair_correlations(points, scores, 2, edges, cell)["antiparallel"],
        structure.electron_nucleus_correlation(points, scores, points[0, :2] / 2, edges, cell),
        structure.radial_density(points, scores, points[0, :2] / 2, edges, cell).scaled(16),
        structure.thermal_pair_correlation(points, scores, 1.0, edges, cell),
    ):
        assert (profile.binned.mean(), profile.by_parts.mean()) == pytest.approx((1, 1), abs=0.1)
    found = angles.bond_angle_distribution(points[:5], scores[:5], edges, np.r_[-1, 1], cell, 2)
    assert (found.binned.shape, found.mixed.shape, found.by_parts) == ((5, 1, 1), (5, 1, 1), None)


@pytest.mark.flows
def test_the_flows(tmp_path, prefect_api):
    write_inputs(tmp_path)
    (tmp_path / "inbox").mkdir()
    (tmp_path / "inbox" / "a.xyz").write_text((tmp_path / "h2.xyz").read_text())
    (tmp_path / "cell.xyz").write_text('2\nLattice="2 0 0 0 2 0 0 0 2"\nH 0 0 0\nH 0 0 0.7\n')
    program = """if True:
        from qmcmd.workflows import eos, label, label_folder, md, relax
        tiny = {"config": "tiny.toml"}
        print(md(structure="h2.xyz", output="a", options={"md": {"steps": 3}}, more_steps=1,
                 **tiny))
        print(relax("h2.xyz", "b", "tiny.toml", {"relax": {"steps": 1}}))
        print(eos("cell.xyz", "c", **tiny), label("h2.xyz", "d", **tiny))
        print(*label_folder(inbox="inbox", output="e", **tiny))
    """
    command, env = [sys.executable, "-c", program], os.environ | prefect_api
    folders = subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()
    assert folders == ["a", "b", "c", "d", "e/a.xyz"]
    assert all((tmp_path / folder / "report.html").exists() for folder in folders)


SHARED = """--output --config --preset --ranks --seed --charge --spin --twist --twists --samples
    --force-error --optimization-steps --wavefunction --format --units --json"""
FLAGS = {
    "inspect": SHARED,
    "forces": SHARED,
    "md": f"--steps --timestep --friction --temperature {SHARED}",
    "relax": f"--pressure --steps {SHARED}",
    "eos": f"--scales {SHARED}",
    "label": SHARED,
    "train": f"--steps {SHARED}",
    "analyze": "--samples --ranks --json",
    "report": "--json",
}


@pytest.mark.parametrize("command", FLAGS)
def test_commands_keep_their_flags(command):
    assert set(FLAGS[command].split()) <= set(qmcmd(command, "--help").stdout.split())
