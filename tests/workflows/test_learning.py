"""The whole loop, through the command line: on a known liquid with noise, and once on real QMC."""

import json
import os
import subprocess
import sys

import ase.io
import numpy as np
import pytest
import toy
from ase import Atoms, units
from ase.geometry.rdf import get_rdf
from ase.md import Langevin
from services import qmcmd, qmcmd_json, start, wait_for, write_inputs
from systems import DATA

from qmcmd import LearnedCalculator
from qmcmd.core.statistics import correlated_mean
from qmcmd.io.folder import RunFolder

pytestmark = pytest.mark.flows
KELVIN = 4000
LEARN = "learn", "start.xyz", "--temperature", KELVIN, 6000, "--config", "short.toml"


class Bench:
    def __init__(self, folder, api):
        self.folder, self.options = folder, {"cwd": folder, "env": os.environ | api}
        ase.io.write(folder / "start.xyz", toy.crystal())
        (folder / "short.toml").write_text("[learn]\nsteps = 200\n")

    def with_toy(self, *arguments):
        words = sys.executable, toy.__file__, *map(str, arguments), "--json"
        return subprocess.Popen(words, stdout=subprocess.PIPE, **self.options)

    def toy_json(self, *arguments):
        return json.loads(self.with_toy(*arguments).communicate()[0])

    def run(self, command, *arguments, structure="start.xyz"):
        return qmcmd_json(command, structure, "--potential", "learned", *arguments, **self.options)


@pytest.fixture(scope="module")
def bench(tmp_path_factory, prefect_api):
    bench = Bench(tmp_path_factory.mktemp("loop"), prefect_api)
    bench.learned = bench.toy_json(*LEARN, "--target-error", 0.1, "--output", "learned")
    arguments = "--temperature", KELVIN, "--steps", 20_000, "--every", 20, "--output", "liquid"
    bench.liquid = bench.run("md", *arguments)
    return bench


def test_learning_stops_at_the_wanted_error_which_is_true(bench):
    assert bench.learned["stopped_by"] == "target_error"
    assert (
        len(ase.io.read(bench.folder / "learned" / "labels.extxyz", ":")) == bench.learned["labels"]
    )
    frames = RunFolder(bench.folder / "liquid").frames()[100::10]
    misses = [frame.results["forces"] - toy.exact(frame.to_atoms())["forces"] for frame in frames]
    true, stated = (
        np.sqrt(np.mean(np.square(x))) for x in (misses, [f.errors["forces"] for f in frames])
    )
    assert true < 0.1
    assert 1 / 1.5 < true / stated < 1.5


def test_the_liquid_has_the_pressure_and_g_that_ase_finds_with_the_true_forces(bench):
    atoms, pressures, curves = toy.crystal(), [], []
    atoms.calc, found = toy.Embedded(), bench.liquid["pair_correlation"]["H-H"]
    random, reach = np.random.default_rng(0), found["r"][-1] + found["r"][0]
    dynamics = Langevin(
        atoms,
        0.5 * units.fs,
        temperature_K=KELVIN,
        friction=0.02 / units.fs,
        fixcm=False,
        rng=random,
    )
    dynamics.run(1000)
    for _ in range(1000):
        dynamics.run(20)
        pressures.append(-atoms.get_stress(include_ideal_gas=True)[:3].mean() / units.GPa)
        curves.append(get_rdf(atoms, reach * (1 - 1e-9), len(found["r"]), no_dists=True) * 32 / 31)
    pressure, averages = correlated_mean(np.array(pressures)), bench.liquid["averages"]
    stated = np.mean([frame["pressure_error"] for frame in bench.liquid["frames"]])
    error = np.linalg.norm([pressure.error, averages["pressure_error"], stated])
    assert averages["equilibrated"]
    assert error < 0.02 * pressure.mean
    assert averages["pressure"] == pytest.approx(pressure.mean, abs=3 * error)
    for form in "binned", "by_parts":
        assert np.sqrt(np.mean((found[form] - np.mean(curves, 0)) ** 2)) < 0.05
    assert "Pair correlation" in (bench.folder / "liquid" / "report.html").read_text()


def test_the_check_finds_the_true_correction(bench, monkeypatch):
    monkeypatch.setitem(bench.options["env"], "TOY_STRENGTH", "1.03")
    found = (record := bench.toy_json("check", "liquid", "--frames", 200))["correction"]
    frames = RunFolder(bench.folder / "liquid").frames()[100:]
    exact = [toy.exact(frame.to_atoms(), 1.03) for frame in frames]
    for name, values, noise in (
        ("energy", [each["energy"] for each in exact], 0.1),
        ("pressure", [-each["stress"][:3].mean() / units.GPa for each in exact], 3**0.5),
    ):
        misses = np.subtract(values, [frame.estimates[name].mean for frame in frames])
        error = found[f"{name}_error"]
        assert error < abs(misses.mean()) / 6
        assert found[name] == pytest.approx(misses.mean(), abs=3 * error)
        assert error == pytest.approx(np.hypot(noise, misses.std()) / 200**0.5, rel=0.3)
    assert (
        record["corrected"]["pressure"] == bench.liquid["averages"]["pressure"] + found["pressure"]
    )
    assert "Checked by QMC" in (bench.folder / "liquid" / "report.html").read_text()
    assert "not an `md` run" in qmcmd("check", "learned", status=2, **bench.options).stderr


def test_learning_resumes_after_a_kill_with_the_same_labels(bench):
    arguments, labels = (*LEARN, "--output", "killed"), bench.folder / "killed" / "labels.extxyz"
    with bench.with_toy(*arguments, "--minutes", 30) as process:
        wait_for(lambda: labels.exists() and labels.read_text().count("Lattice") >= 2)
        process.kill()
    record = bench.toy_json(*arguments, "--target-error", 0.2)
    assert record["labels"] >= 4
    assert (bench.folder / "learned" / "labels.extxyz").read_text().startswith(labels.read_text())


def test_a_killed_run_at_constant_pressure_is_the_same_and_holds_its_pressure(bench):
    pressure = bench.liquid["averages"]["pressure"]
    arguments = "--temperature", KELVIN, "--pressure", pressure, "--every", 8
    ase.io.write(bench.folder / "wide.xyz", toy.crystal(side=2.08))
    words = (
        "md",
        "wide.xyz",
        "--potential",
        "learned",
        *arguments,
        "--output",
        "hit",
        "--steps",
        30_000,
    )
    with start(*words, **bench.options) as process:
        wait_for((bench.folder / "hit" / "trajectory.extxyz").exists)
        process.kill()
    hit = qmcmd_json(*words, **bench.options)
    clean = bench.run("md", *arguments, "--steps", 4000, structure="wide.xyz")
    assert 0 < RunFolder(bench.folder / "hit").record()["starts"][1]["first_frame"] < 500
    assert hit["frames"][:501] == clean["frames"]
    averages = hit["averages"]
    for name, expected in ("pressure", pressure), ("volume", toy.crystal().get_volume()):
        assert averages[f"{name}_error"] < 0.03 * expected
        assert averages[name] == pytest.approx(expected, abs=3 * averages[f"{name}_error"])


def test_noisy_forces_serve_every_and_pressure_too(bench):
    arguments = "md", "start.xyz", "--temperature", 40, "--pressure", 300, "--every", 3
    first, longer = (bench.toy_json(*arguments, "--steps", steps) for steps in (4, 9))
    assert longer["frames"][:2] == first["frames"]
    assert (np.diff(np.linalg.det([frame["cell"] for frame in longer["frames"]])) < 0).sum() == 3
    assert longer["noise_share"] > 0


def test_without_a_thermostat_the_energy_stays(bench):
    ase.io.write(
        bench.folder / "hot.traj", ase.io.read(bench.folder / "liquid" / "trajectory.extxyz")
    )
    spreads = []
    for timestep, steps in (0.25, 4000), (0.125, 8000):
        arguments = "--friction", 0, "--timestep", timestep, "--steps", steps, "--every", 10
        output = bench.run("md", *arguments, structure="hot.traj")["output"]
        frames = ase.io.read(bench.folder / output / "trajectory.extxyz", ":")
        energies = np.array([atoms.get_total_energy() for atoms in frames[1:]]) / 32
        assert np.ptp(energies.reshape(4, -1).mean(1)) < 2e-4
        spreads.append(energies.std())
    # What is left is Verlet's own error, of second order in the time step.
    assert spreads[0] / spreads[1] == pytest.approx(4, rel=0.25)


def test_a_run_that_is_lost_says_so_and_keeps_its_frames(bench):
    arguments = "--temperature", KELVIN, "--pressure", 5000, "--steps", 5000, "--output", "lost"
    stopped = qmcmd(
        "md", "start.xyz", "--potential", "learned", *arguments, status=1, **bench.options
    )
    assert "Warning: step" in stopped.stderr
    assert "Error: Stopped at step" in stopped.stderr
    assert "Retry" not in stopped.stderr
    assert "outside" in RunFolder(bench.folder / "lost").frames()[-1].warnings[0]


def test_forces_relax_and_eos(bench):
    atoms = toy.crystal()
    atoms.rattle(0.05, seed=0)
    ase.io.write(bench.folder / "near.traj", atoms)
    atoms.calc = LearnedCalculator(bench.folder / "learned")
    single = bench.run("forces", structure="near.traj")
    np.testing.assert_allclose(single["forces"], atoms.get_forces(), atol=1e-9)
    np.testing.assert_allclose(single["forces_error"], atoms.calc.errors["forces"], rtol=1e-4)
    relaxed = bench.run("relax", "--pressure", round(single["pressure"]), structure="near.traj")
    assert relaxed["converged"]
    assert relaxed["frames"][-1]["pressure"] == pytest.approx(round(single["pressure"]), abs=0.5)
    assert 0 < np.max(relaxed["cell_error"]) < 0.05
    curve = bench.run("eos", "--scales", 0.998, 1, 1.002)  # so close that a parabola holds
    direct = [frame["pressure"] for frame in curve["frames"]]
    assert curve["fitted_pressure"] == pytest.approx(direct, rel=0.01)


def test_learning_from_qmc_gives_bulk_labels_and_keeps_to_its_time(tmp_path, prefect_api):
    ase.io.write(tmp_path / "a.xyz", toy.crystal(1, 1.85))
    arguments = "learn", "a.xyz", "--temperature", 3000, "--minutes", 0.01, "--samples", 256
    record = qmcmd_json(*arguments, "--ranks", 2, cwd=tmp_path, env=prefect_api)
    assert (record["stopped_by"], record["labels"]) == ("minutes", 1)
    folder = tmp_path / record["output"]
    label = ase.io.read(folder / "labels.extxyz")
    assert label.info["size_potential_energy"] > 0
    assert len(label) == 16
    fitted = LearnedCalculator(folder).get_potential_energy(label)
    assert fitted == pytest.approx(label.info["REF_energy"], abs=label.info["energy_error"])


def test_learning_with_pseudopotentials(tmp_path, prefect_api):
    """Na2, whose bond is 3.08 Å long, is pulled together at 3.8 Å and pushed apart at 2.6."""
    dimers = [Atoms("Na2", [[0, 0, 0], [0, 0, bond]]) for bond in (2.6, 3.1, 3.8)]
    ase.io.write(tmp_path / "na2.xyz", dimers)
    options = "--config", write_inputs(tmp_path)[2], "--temperature", 600, "--minutes", 10
    options += "--target-error", 10  # ends on the first labels, however slow the machine is
    qmcmd_json("learn", "na2.xyz", *options, "--output", "run", env=prefect_api, cwd=tmp_path)
    calculator = LearnedCalculator(tmp_path / "run", quiet=True)
    short, _, long = (calculator.get_forces(dimer)[1, 2] for dimer in dimers)
    assert short > 0.2 > -0.1 > long
    assert "Na nelec 10" in (tmp_path / "run" / "pseudopotentials.nw").read_text()


def test_hydrogen_with_helium_is_labelled_with_the_shipped_wave_function_as_it_is(tmp_path):
    arguments = "learn", DATA / "files" / "h14he2.xyz", "--temperature", 6000, "--minutes", 0.01
    folder = RunFolder(tmp_path / qmcmd_json(*arguments, cwd=tmp_path)["output"])
    (frame,) = folder.frames()
    assert (frame.method["starting model"], frame.optimization_steps) == ("hydrogen", 0)
    assert frame.estimates["variance"].mean / 18 / units.Hartree**2 < 0.012
