"""`dmc` on the neural wave function, through the engine and the commands."""

import ase.io
import numpy as np
import pytest
from engines import engine
from services import qmcmd, qmcmd_json, write_inputs
from systems import FOUR_SITES, TRICLINIC

from qmcmd import QMCCalculator, System
from qmcmd.errors import CalculationError
from qmcmd.qmc.engine import engine as engine_module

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
