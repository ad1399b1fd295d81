"""`dmc` on the neural wave function, through the engine and the commands."""

import ase.io
import jax
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from engines import engine
from services import qmcmd, qmcmd_json, write_inputs
from systems import DATA, FOUR_SITES, TRICLINIC

from qmcmd import QMCCalculator, System
from qmcmd.errors import CalculationError
from qmcmd.io.config import resolve
from qmcmd.io.folder import RunFolder
from qmcmd.qmc.engine import engine as engine_module
from qmcmd.qmc.engine.engine import Engine

H2_AT_1_2 = -1.164935243 * ase.units.Hartree


@pytest.mark.slow
def test_a_projection_that_is_stopped_resumes_to_the_bit(tmp_path, monkeypatch):
    """On a grid of twists, with mixed occupations."""
    monkeypatch.setattr(engine_module, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    system = System([1, 1], 0.7 * FOUR_SITES[:2], 0.7 * TRICLINIC)
    options, seen = {"dmc": True, "twists": (2, 2, 1), "optimization_steps": 30}, []

    def run(using):
        using.optimize(system)
        return using.measure()

    def stop_in_the_third_round(event):
        stopped.stop_requested = event.stage == "projecting" and event.done >= 12

    whole, stopped = run(engine(**options)), engine(tmp_path, stop_in_the_third_round, **options)
    with pytest.raises(CalculationError, match="stopped"):
        run(stopped)
    resumed = engine(tmp_path, seen.append, **options)
    resumed.restore()
    found = run(resumed)
    assert (found.dmc_energy, found.dmc_pressure) == (whole.dmc_energy, whole.dmc_pressure)
    assert next(event.done for event in seen if event.stage == "projecting") == 10
    assert whole.dmc_energy.mean < whole.energy.mean


@pytest.mark.slow
def test_the_command_on_two_ranks_and_the_calculator_give_the_exact_energy(tmp_path):
    inputs = write_inputs(tmp_path, 1.2 * ase.units.Bohr)
    arguments = (
        "forces",
        *inputs,
        "--dmc",
        "--samples",
        65_536,
        "--ranks",
        2,
        "--output",
        tmp_path / "a",
    )
    record = qmcmd_json(*arguments)
    print(record["energy"], record["dmc_energy"], record["dmc_energy_error"], H2_AT_1_2)
    assert record["energy"] - H2_AT_1_2 > 4 * record["dmc_energy_error"]
    assert record["dmc_energy"] == pytest.approx(H2_AT_1_2, abs=3 * record["dmc_energy_error"])
    assert "dmc_pressure" not in record
    assert "All else is variational" in qmcmd(*arguments).stdout
    assert "DMC against the time step" in (tmp_path / "a" / "report.html").read_text()

    calculator = QMCCalculator(config=inputs[2], dmc=True, samples=65_536, quiet=True)
    calculator.get_potential_energy(ase.io.read(inputs[0]))
    error = calculator.errors["dmc_energy"]
    np.testing.assert_allclose(calculator.results["dmc_energy"], H2_AT_1_2, atol=3 * error)


@pytest.mark.flows
def test_check_corrects_a_run_on_a_potential_to_the_level_of_dmc(tmp_path):
    side = 1.65 * ase.units.Bohr
    triangle = Atoms("H3", [[0, 0, 0], [side, 0, 0], [side / 2, side * 3**0.5 / 2, 0]])
    ase.io.write(tmp_path / "h3.xyz", triangle)
    potential = "--potential", DATA / "released" / "runs" / "h3plus-learn-086c9d"
    motion = "--temperature", 10, "--timestep", 0.05, "--steps", 4, "--output", "run"
    qmcmd("md", "h3.xyz", *potential, *motion, cwd=tmp_path)
    poor = *write_inputs(tmp_path)[1:], "--optimization-steps", 1, "--samples", 65_536
    record = qmcmd_json("check", "run", *poor, "--frames", 2, "--dmc", cwd=tmp_path)
    frames, correction = RunFolder(tmp_path / "run").frames(), record["correction"]
    own = np.mean([frames[index].estimates["energy"].mean for index in record["frames"]])
    exact, error = -1.343836 * ase.units.Hartree, correction["dmc_energy_error"]
    assert own + correction["energy"] - exact > 4 * error
    assert own + correction["dmc_energy"] == pytest.approx(exact, abs=3 * error)


@pytest.mark.flows
def test_eos_and_label_give_the_same_energy_and_pressure(tmp_path):
    ase.io.write(tmp_path / "bcc.xyz", bulk("H", "bcc", a=2, cubic=True))
    common = "bcc.xyz", *write_inputs(tmp_path)[1:], "--samples", 16_384, "--dmc", "--output"
    qmcmd("eos", *common, "eos", "--scales", 1, 0.97, cwd=tmp_path)
    qmcmd("label", *common, "label", "--seed", 1, cwd=tmp_path)
    of_eos = RunFolder(tmp_path / "eos").frames()[0].estimates
    label = (labelled := ase.io.read(tmp_path / "label" / "labels.extxyz")).info
    assert of_eos["dmc_energy"].mean < of_eos["energy"].mean - 0.001
    assert label["dmc_energy"] < labelled.get_potential_energy() - 0.001
    for name in "dmc_energy", "dmc_pressure":
        error = np.hypot(of_eos[name].error, label[f"{name}_error"])
        assert label[name] == pytest.approx(of_eos[name].mean, abs=3 * error)


@pytest.mark.slow
def test_the_nodes_of_an_early_h2_fade_as_it_is_optimised():
    """The exact state has none. Its weight is found on a Gaussian cloud."""
    cloud = 2 * np.random.default_rng(0).standard_normal((100_000, 2, 3))

    def beyond_nodes(**options):
        run = Engine(resolve(options=options))
        run.optimize(System([1, 1], [[0, 0, -0.7], [0, 0, 0.7]]))
        bands = run.vmc.psi.bands(run.vmc.setup, 0)
        at = jax.vmap(bands.model.signed_log_psi, (None, 0, None))
        log, sign = map(np.asarray, jax.jit(at)(bands.state, cloud, bands.geometry))
        weights = np.exp(2 * log + np.sum(cloud**2, (1, 2)) / 8)
        return (1 - abs(np.average(sign, weights=weights))) / 2

    assert beyond_nodes(optimization_steps=4) > 1e-4
    assert beyond_nodes(preset="quick") < 1e-5
