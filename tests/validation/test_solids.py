"""Periodic hydrogen against published values, in Ha and bohr."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, GPa, Hartree
from pressures import check_with_a_poor_wave_function
from services import qmcmd_json
from systems import assert_within

from qmcmd import QMCCalculator
from qmcmd.core.estimate import Estimate
from qmcmd.dynamics import NoisyRelaxation

pytestmark = pytest.mark.validation
FORCE = Bohr / Hartree


def bcc(repeats, rs):
    return bulk("H", "bcc", a=(8 * np.pi / 3) ** (1 / 3) * rs * Bohr, cubic=True) * repeats


def run(command, atoms, folder, *options, **keywords):
    folder.mkdir(exist_ok=True)
    ase.io.write(folder / "a.xyz", atoms)
    words = command, folder / "a.xyz", "--output", folder / "out", "--ranks", 2, "--no-bulk"
    return qmcmd_json(*words, *options, **keywords)


def estimate(record, name, factor=1.0):
    return Estimate(np.array(record[name]), np.array(record[f"{name}_error"])).scaled(factor)


def test_two_atoms(tmp_path):
    """Diffusion Monte Carlo without nodes gives -1.8420(7), in QMCPACK's tests."""
    energy = estimate(
        run("forces", bulk("H", "bcc", a=2.0, cubic=True), tmp_path), "energy", 1 / Hartree
    )
    print(f"2 atoms: {energy}")
    assert -1.8420 - 3 * np.hypot(7e-4, energy.error) < energy.mean < -1.8420 + 2e-3


def per_atom(record):
    count = len(record["forces"])
    energy = estimate(record, "energy", 1 / count / Hartree)
    variance = estimate(record, "variance", 1 / count / Hartree**2)
    print(f"{count} atoms: {energy}, variance {variance}, {estimate(record, 'pressure')} GPa")
    return energy, variance


def test_sixteen_atoms_are_cubic_and_have_one_pressure_with_any_preset(tmp_path):
    """Band parameters that were free to drift once moved it by 5 GPa in 900 steps."""
    long = "--preset", "accurate", "--optimization-steps", 900, "--seed", 1
    pressures = []
    for name, options in ("standard", ()), ("accurate", long):
        record = run("forces", bcc(2, 1.31), tmp_path / name, "--samples", 262_144, *options)
        energy, variance = per_atom(record)
        assert energy.mean < -0.4905
        assert variance.mean < 0.015
        assert_within(estimate(record, "forces", FORCE), 0, largest_error=5e-3)
        cubic = [-record["pressure"]] * 3 + [0] * 3
        assert_within(estimate(record, "stress", 1 / GPa), cubic, largest_error=30)
        pressures.append(record["pressure"])
    assert np.ptp(pressures) < 1.5


def test_the_pressure_of_sixteen_atoms_holds_its_pulay_part(tmp_path, prefect_api):
    ase.io.write(tmp_path / "a.xyz", bcc(2, 1.31))
    check_with_a_poor_wave_function(tmp_path / "a.xyz", tmp_path, prefect_api, 16_384, 256)


def test_fifty_four_atoms_gain_from_optimising_the_shipped_model(tmp_path):
    options = "--samples", 32_768, "--optimization-steps"
    shipped, optimised = (
        per_atom(run("forces", bcc(3, 1.31), tmp_path / str(steps), *options, steps))
        for steps in (0, 100)
    )
    assert shipped[0].mean < -0.5382
    for before, after in zip(shipped, optimised, strict=True):
        assert before.mean - after.mean > 3 * np.hypot(before.error, after.error)


def test_four_atoms_at_a_twist_against_jqmc(tmp_path):
    """Lattice diffusion Monte Carlo from jQMC's example 08, with errors of about 1e-3."""
    fractions = [
        [0.06, 0.3, 0.2],
        [0.34, 0.3, 0.2],
        [0.66917, 0.58264, 0.24226],
        [0.83083, 0.71736, 0.35774],
    ]
    reference = [
        [0.0121, -0.0452, -0.0093],
        [0.0145, -0.0188, -0.0077],
        [-0.0226, 0.0294, 0.0116],
        [0.0005, 0.0382, 0.0092],
    ]
    atoms = Atoms("H4", scaled_positions=fractions, cell=Bohr * np.array([5, 6, 7]), pbc=True)
    (tmp_path / "a.toml").write_text("opposite_twist = true\ntwist = [0.25, 0.25, 0.25]\n")
    record = run("forces", atoms, tmp_path, "--config", tmp_path / "a.toml", "--force-error", 0.04)
    forces = estimate(record, "forces", FORCE)
    difference = np.abs(forces.mean - reference).max()
    energy = estimate(record, "energy", 1 / Hartree)
    print(f"H4: {energy}, forces off by {Estimate(difference, forces.error.max())}")
    assert difference < 5e-3


def test_ten_warm_steps_give_the_forces_of_a_long_optimisation(tmp_path):
    atoms, directions = bcc(2, 1.31), np.random.default_rng(0).standard_normal((16, 3))
    run("forces", atoms, tmp_path / "start", "--optimization-steps", 60, "--samples", 1)
    atoms.positions += 0.03 * Bohr * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    options = (
        "--wavefunction",
        tmp_path / "start" / "out",
        "--samples",
        150_000,
        "--optimization-steps",
    )
    short, long = (
        estimate(
            run("forces", atoms, tmp_path / str(steps), *options, steps, "--seed", steps),
            "forces",
            FORCE,
        )
        for steps in (10, 200)
    )
    noise = np.mean(short.error**2 + long.error**2)
    excess = Estimate(np.mean((short.mean - long.mean) ** 2) - noise, noise * np.sqrt(2 / 45))
    print(f"mean square difference, less the noise: {excess.scaled(1e6)} (mHa/bohr)^2")
    assert excess.mean < 2e-3**2


def test_direct_and_fitted_pressures_agree(tmp_path, prefect_api):
    options = "--scales", 0.98, 1, 1.02, "--optimization-steps", 40, "--samples", 32_768
    record = run("eos", bcc(2, 1.31), tmp_path, *options, env=prefect_api)
    direct = estimate(record["frames"][1], "pressure")
    fitted = Estimate(record["fitted_pressure"][1], record["fitted_pressure_error"][1])
    print(f"direct {direct} GPa, fitted {fitted} GPa")
    assert (
        abs(direct.mean - fitted.mean) / 3
        < np.hypot(direct.error, fitted.error)
        < 0.02 * direct.mean
    )


def test_a_cell_relaxed_at_300_gpa_has_that_stress_in_a_fresh_calculation():
    """At Gamma alone, two electrons have no kinetic energy to hold the cell up."""
    atoms = bcc(1, 1.12)
    atoms.set_cell(atoms.cell @ [[1.04, 0.03, 0], [0.03, 1, 0], [0, 0, 0.97]], scale_atoms=True)
    with QMCCalculator(twists=(2, 2, 2)) as atoms.calc:
        assert NoisyRelaxation(atoms, force_error=0.03, pressure=300).run(50)
        relaxed_error = atoms.calc.errors["stress"]
    with QMCCalculator(twists=(2, 2, 2), seed=1) as atoms.calc:
        stress = Estimate(atoms.get_stress(), np.hypot(atoms.calc.errors["stress"], relaxed_error))
    print(f"stress: {stress.scaled(1 / GPa)} GPa")
    assert_within(stress.scaled(1 / GPa), [-300] * 3 + [0] * 3, largest_error=6)
