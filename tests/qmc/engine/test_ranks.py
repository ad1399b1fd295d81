"""Real MPI ranks."""

import os
import signal

import numpy as np
import pytest
from services import on_ranks, qmcmd, qmcmd_json, ranks_with, start, wait_for, write_inputs

from qmcmd.io import checkpoint
from qmcmd.io.folder import RunFolder


@pytest.mark.validation
def test_one_two_and_three_ranks_agree(tmp_path):
    inputs = write_inputs(tmp_path)
    qmcmd("forces", *inputs, "--ranks", 2, "--output", tmp_path / "trained")
    frozen = "--wavefunction", tmp_path / "trained", "--optimization-steps", 0, "--samples", 30_000
    results = []
    for ranks in (1, 2, 3):
        output = tmp_path / str(ranks)
        results.append(qmcmd_json("forces", *inputs, *frozen, "--ranks", ranks, "--output", output))
        walkers = checkpoint.load(output)[0]["ensemble"]["walkers"][0]
        assert len(np.unique(walkers, axis=0)) == len(walkers) >= 64
        assert RunFolder(output).record()["starts"][0]["devices"] == ["cpu"] * ranks
    for other in results[1:]:
        for name in ("energy", "forces"):
            errors = results[0][f"{name}_error"], other[f"{name}_error"]
            assert np.all(
                np.abs(np.subtract(results[0][name], other[name])) < 4 * np.hypot(*errors)
            )
        # Ranks that shared their samples would state too small an error.
        assert 0.6 < other["energy_error"] / results[0]["energy_error"] < 1.6


def test_a_script_under_mpiexec_uses_the_ranks_it_finds_and_survives_a_nan_on_one(tmp_path):
    write_inputs(tmp_path)
    script = """
        import json, os, numpy as np, ase.io
        from qmcmd import QMCCalculator
        from qmcmd.qmc.vmc import optimizing

        batch, calls = optimizing.evaluated, []
        def poisoned(sampler, chain, *arguments):
            calls.append(1)
            if len(calls) == 4 and os.environ["PMI_RANK"] == "1":
                chain.point.electrons[0] = np.nan
            return batch(sampler, chain, *arguments)
        optimizing.evaluated = poisoned

        atoms = ase.io.read("h2.xyz")
        atoms.calc = QMCCalculator(config="tiny.toml", directory="out")
        with open(os.environ["PMI_RANK"] + ".json", "w") as file:
            json.dump(atoms.get_potential_energy(), file)
    """
    (first, second), log = on_ranks(script, tmp_path)
    assert first == second == pytest.approx(-31.6, abs=0.8)
    assert log.count("All ranks rolled back") == 1
    assert RunFolder(tmp_path / "out").record()["starts"][0]["ranks"] == 2


def test_groups_of_unequal_size_work_side_by_side(tmp_path):
    write_inputs(tmp_path)
    script = """
        import json, numpy as np
        from qmcmd import System
        from qmcmd.qmc.engine.engine import Engine
        from qmcmd.io.config import resolve
        from qmcmd.core.mpi import MPIRanks

        world = MPIRanks(3)
        index, group = world.split(2)
        engine = Engine(resolve("tiny.toml"), ranks=group)
        engine.optimize(System([1, 1], [[0, 0, 0], [0, 0, (1.0, 2.0)[index]]]))
        found = {
            "place": [index, group.rank, group.size],
            "force": engine.measure().forces.mean[1, 2],
            "draw": group.split(3)[1].random(0).random(),
            "mean": world.mean_and_error(np.array_split(np.arange(7.0), 3)[world.rank]),
        }
        with open(f"{world.rank}.json", "w") as file:
            json.dump(found, file)
    """
    found = on_ranks(script, tmp_path, 3)[0]
    assert [each["place"] for each in found] == [[0, 0, 2], [0, 1, 2], [1, 0, 1]]
    assert found[0]["force"] == found[1]["force"] > 0.2 > 0 > found[2]["force"]
    assert len({each["draw"] for each in found}) == 3
    assert found[2]["mean"] == pytest.approx([3, np.sqrt(2 / 3)])


@pytest.mark.slow
def test_under_mpiexec_our_thermostat_agrees_on_all_ranks_and_others_are_refused(tmp_path):
    write_inputs(tmp_path)
    script = """
        import json, os, numpy as np, ase.io
        from qmcmd import InputError
        from qmcmd import QMCCalculator
        from qmcmd.dynamics import NoisyLangevin

        atoms, found = ase.io.read("h2.xyz", parallel=False), {}
        atoms.calc = QMCCalculator(config="tiny.toml", quiet=True)
        for name, rng in (("no generator", None), ("no seed", np.random.default_rng())):
            NoisyLangevin(atoms, 0.05, temperature_K=900, friction=2, rng=rng).run(2)
            found[name] = atoms.positions.tolist()
        atoms.positions[0, 0] += 0.01 * int(os.environ["PMI_RANK"])
        atoms.positions[1, 0] += 0.01
        try:
            atoms.get_forces()
        except InputError as error:
            found["refusal"] = str(error)
        with open(os.environ["PMI_RANK"] + ".json", "w") as file:
            json.dump(found, file)
    """
    (first, second), _ = on_ranks(script, tmp_path)
    assert first == second
    assert "The atoms differ between ranks: 0 and 1 have different positions" in first["refusal"]


def test_a_launcher_of_another_mpi_is_noticed(tmp_path):
    # Like a foreign mpiexec, this starts a process that finds itself alone.
    launcher = tmp_path / "launch"
    launcher.write_text('#!/bin/sh\nshift 2\nexec "$@"\n')
    launcher.chmod(0o700)
    arguments = *write_inputs(tmp_path), "--ranks", 2, "--output", tmp_path / "out"
    result = qmcmd("forces", *arguments, env={"QMCMD_LAUNCHER": str(launcher)}, status=2)
    assert "MPI sees 1" in result.stderr


@pytest.mark.faults
@pytest.mark.parametrize("fault", ["term", "interrupt", "driver killed", "rank killed"])
def test_no_rank_is_left_behind(tmp_path, fault):
    marker, output = f"QMCMD_TEST={tmp_path}", tmp_path / "out"
    arguments = (
        *write_inputs(tmp_path),
        "--ranks",
        2,
        "--optimization-steps",
        10**6,
        "--output",
        output,
    )
    with start("forces", *arguments, env={"QMCMD_TEST": str(tmp_path)}) as driver:
        try:
            assert any("optimising" in line for line in iter(driver.stderr.readline, ""))
            ranks = ranks_with(marker)
            assert len(ranks) == 2
            assert "Another run is writing" in qmcmd("forces", *arguments, status=2).stderr
            if fault == "rank killed":
                os.kill(max(ranks), signal.SIGKILL)
            else:
                driver.send_signal(
                    {"term": signal.SIGTERM, "interrupt": signal.SIGINT}.get(fault, signal.SIGKILL)
                )
            message = driver.communicate(timeout=60)[1]
        finally:
            driver.kill()
    wait_for(lambda: not ranks_with(marker), seconds=20)
    if fault == "rank killed":
        assert (driver.returncode, "A rank died" in message) == (1, True)
    elif fault != "driver killed":
        assert (driver.returncode, "Stopped" in message) == (1, True)
        assert len(checkpoint.load(output)[0]["ensemble"]["training"]["energies"]) > 0
