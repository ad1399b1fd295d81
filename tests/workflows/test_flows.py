"""The flows, through the command line and a real Prefect server."""

import json
import os
import signal
from collections import Counter

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from pressures import check_with_a_poor_wave_function
from services import qmcmd, qmcmd_json, query, ranks_with, start, wait_for, write_inputs
from systems import FOUR_SITES, TRICLINIC

from qmcmd.io import checkpoint


def write_crystal(folder):
    atoms = Atoms("H2", FOUR_SITES[:2] * units.Bohr, cell=TRICLINIC * units.Bohr, pbc=True)
    ase.io.write(folder / "crystal.xyz", atoms)
    return [folder / "crystal.xyz", *write_inputs(folder)[1:]]


def last_flow_run(api):
    return query(api, "flow_runs/filter", sort="START_TIME_DESC", limit=1)[0]


def task_counts(api):
    belongs = {"id": {"any_": [last_flow_run(api)["id"]]}}
    runs = query(api, "task_runs/filter", flow_runs=belongs)
    return Counter((run["name"].rpartition("-")[0], run["state_type"]) for run in runs)


def test_md_shows_its_tasks_follows_verlet_and_extends(tmp_path, prefect_api):
    output = tmp_path / "out"
    arguments = *write_inputs(tmp_path), "--output", output, "--friction", 0, "--timestep", 0.4
    first = qmcmd_json("md", *arguments, "--steps", 2, "--ranks", 2, env=prefect_api)["frames"]
    names = "optimise wave function", "measure forces and pressure", "move nuclei"
    wait_for(lambda: task_counts(prefect_api) == {(name, "COMPLETED"): 3 for name in names}, 60)
    assert "Energy (eV)" in query(prefect_api, "artifacts/filter")[0]["data"]
    assert [frame["optimization_steps"] < 12 for frame in first[:2]] == [False, True]

    (output / checkpoint.NEWEST).write_bytes(b"damaged")
    longer = qmcmd("md", *arguments, "--steps", 4, "--ranks", 3, "--json", env=prefect_api)
    assert "Falling back" in longer.stderr
    assert json.loads(longer.stdout)["frames"][:2] == first[:2]
    frames = ase.io.read(output / "trajectory.extxyz", ":")
    positions, forces = np.array([(each.positions, each.get_forces()) for each in frames]).swapaxes(
        0, 1
    )
    accelerations = np.diff(positions, 2, axis=0) / (0.4 * units.fs) ** 2
    assert len(frames) == 5
    np.testing.assert_allclose(frames[0].get_masses()[0] * accelerations, forces[1:-1], atol=1e-4)

    refused = qmcmd("md", *arguments, "--steps", 4, "--seed", 1, status=2)
    assert "holds another job: seed was 0, not 1" in refused.stderr


@pytest.mark.faults
def test_a_dead_rank_is_retried_and_the_trajectory_is_the_same(tmp_path, prefect_api):
    structure, *config = write_inputs(tmp_path)
    arguments = structure, *config, "--steps", 8, "--temperature", 900, "--ranks", 2
    env = prefect_api | {"QMCMD_TEST": str(tmp_path)}
    with start("md", *arguments, "--output", tmp_path / "hit", env=env) as driver:
        assert any("Frame 2" in line for line in iter(driver.stderr.readline, ""))
        os.kill(ranks_with(f"QMCMD_TEST={tmp_path}")[0], signal.SIGKILL)
        assert "Retry 1 of 2" in driver.communicate(timeout=400)[1]
    assert (driver.returncode, last_flow_run(prefect_api)["state_type"]) == (0, "COMPLETED")

    # The resolved settings alone repeat the run.
    again = tmp_path / "hit" / "structure.traj", "--config", tmp_path / "hit" / "config.toml"
    record = qmcmd_json("md", *again, "--output", tmp_path / "clean", env=prefect_api)
    assert 0 < record["noise_share"] < 1
    assert (
        len({(tmp_path / name / "trajectory.extxyz").read_text() for name in ("hit", "clean")}) == 1
    )


@pytest.mark.flows
def test_relax_finds_the_bond(tmp_path, prefect_api):
    options = "--force-error", 0.15, "--optimization-steps", 60, "--output", tmp_path / "out"
    record = qmcmd_json("relax", *write_inputs(tmp_path, bond=0.95), *options, env=prefect_api)
    first, last = record["frames"][0], record["frames"][-1]
    assert record["converged"]
    assert np.linalg.norm(np.subtract(*last["positions"])) == pytest.approx(0.741, abs=0.025)
    assert 0 < np.max(record["positions_error"]) < 0.02
    assert first["samples"] < last["samples"]


@pytest.mark.flows
def test_eos_finds_the_pressure_to_be_the_derivative_of_the_energy(tmp_path, prefect_api):
    check_with_a_poor_wave_function(write_crystal(tmp_path)[0], tmp_path, prefect_api, 65_536, 256)


@pytest.mark.flows
def test_analyze(tmp_path):
    output = tmp_path / "out"
    qmcmd("forces", *write_crystal(tmp_path), "--optimization-steps", 40, "--output", output)
    tables = qmcmd_json("analyze", output, "--samples", 8192)["estimators"]
    assert tables["hellmann_feynman_forces"]["ibp2"]["reduction"] > 10
    assert tables["pressure"]["qmcmd default"]["reduction"] > 2
    assert len(list((output / "analysis").glob("*.png"))) == 5


@pytest.mark.flows
def test_label_records_a_bad_frame_and_goes_on_with_no_server(tmp_path):
    structure, *config = write_inputs(tmp_path)
    structure.write_text("".join(f"2\n\nH 0 0 0\nH 0 0 {bond}\n" for bond in (0.7, 0, 0.72)))
    record = qmcmd_json("label", structure, *config, "--output", tmp_path / "out")
    assert record["failed"] == [1]
    assert "on top of each other" in record["frames"][1]["failure"]
    labelled = ase.io.read(tmp_path / "out" / "labels.extxyz", ":")
    assert [atoms.info["frame"] for atoms in labelled] == [0, 2]
    assert (
        labelled[1].info["REF_energy"]
        == labelled[1].get_potential_energy()
        == record["frames"][2]["energy"]
    )
    np.testing.assert_allclose(
        labelled[1].arrays["REF_forces"], record["frames"][2]["forces"], atol=1e-7
    )


@pytest.mark.flows
def test_bulk_reaches_the_json_the_table_the_labels_and_the_report(tmp_path, prefect_api):
    output = tmp_path / "out"
    arguments = *write_crystal(tmp_path), "--output", output, "--bulk", "--preset", "quick"
    table = qmcmd("label", *arguments, "--ranks", 2, env=prefect_api)
    assert "Two-body kinetic" in table.stdout
    assert "--bulk corrects" not in table.stderr
    (frame,) = qmcmd_json("label", *arguments, env=prefect_api)["frames"]
    correction, labels = frame["size_correction"], ase.io.read(output / "labels.extxyz")
    for part in "one_body", "potential", "kinetic":
        for name in "energy", "energy_error", "pressure", "stress", "stress_error":
            np.testing.assert_allclose(labels.info[f"size_{part}_{name}"], correction[part][name])
    for part in "one_body", "kinetic":
        forces = correction[part]["forces"]
        np.testing.assert_allclose(labels.arrays[f"size_{part}_forces"], forces, atol=1e-8)
    assert labels.info["REF_energy"] == pytest.approx(frame["energy"])
    assert all(labels.info[f"size_remaining_{name}"] > 0 for name in ("energy", "forces", "stress"))
    page = (output / "report.html").read_text()
    assert "Structure factor" in page
    assert "Likely to remain" in page


@pytest.mark.validation
def test_bulk_in_dynamics_at_a_pressure_and_in_a_relaxation(tmp_path, prefect_api):
    arguments = *write_crystal(tmp_path), "--bulk", "--preset", "quick", "--pressure", 500
    moved = qmcmd_json(
        "md",
        *arguments,
        "--steps",
        4,
        "--every",
        2,
        "--temperature",
        900,
        cwd=tmp_path,
        env=prefect_api,
    )
    relaxed = qmcmd_json("relax", *arguments, "--steps", 2, cwd=tmp_path, env=prefect_api)
    for frames in moved["frames"], relaxed["frames"]:
        assert len(frames) == 3
        assert frames[0]["pressure"] < 400
        assert abs(np.linalg.det(frames[-1]["cell"])) < abs(np.linalg.det(frames[0]["cell"]))
        assert all(frame["size_correction"]["potential"]["energy"] > 0 for frame in frames)
    assert moved["averages"]["volume_error"] > 0


def test_a_flow_starts_no_server_unless_one_is_to_record_it(tmp_path):
    """Prefect's embedded server would make its database in the home folder."""
    ase.io.write(start := tmp_path / "start.xyz", bulk("H", "bcc", a=1.4, cubic=True) * 2)
    arguments = "--potential", "hydrogen", "--steps", 2, "--temperature", 3000
    record = qmcmd_json("md", start, *arguments, cwd=tmp_path, env={"HOME": str(tmp_path)})
    assert len(record["frames"]) == 3
    assert not list(tmp_path.rglob("*.db"))


@pytest.mark.flows
def test_a_server_that_only_prefects_own_file_names_sees_the_run(tmp_path, prefect_api):
    ase.io.write(start := tmp_path / "start.xyz", bulk("H", "bcc", a=1.4, cubic=True) * 2)
    (tmp_path / "prefect.toml").write_text(f'[api]\nurl = "{prefect_api["PREFECT_API_URL"]}"\n')
    before = query(prefect_api, "flow_runs/count")
    qmcmd("md", start, "--potential", "hydrogen", "--steps", 2, "--temperature", 3000, cwd=tmp_path)
    assert query(prefect_api, "flow_runs/count") == before + 1
