"""Runs that released versions made, with the commands that made them. Never write them again."""

import shutil
import tomllib

import ase.io
import numpy as np
import pytest
from services import qmcmd_json, start, wait_for
from systems import DATA

from qmcmd import InputError, LearnedCalculator
from qmcmd.cli import commands
from qmcmd.cli.options import spread_lists
from qmcmd.io.atoms import is_bulk, to_system
from qmcmd.io.config import resolve
from qmcmd.io.folder import RunFolder
from qmcmd.jobs.single_point import Forces

RELEASED = DATA / "released"
COMMANDS = {
    name: line.split()
    for release in tomllib.loads((RELEASED / "commands.toml").read_text()).values()
    for name, line in release.items()
}
FOLDERS = {
    "first_quick": "cell-md-e679c5",
    "quick": "cell-md-93e347",
    "bulk": "cell-md-9da635",
    "pseudopotential": "h2-md-bf3054",
    "all_electrons": "carbon-md-45be30",
    "label": "cell-label-44eb06",
    "learn": "h3plus-learn-086c9d",
    "potential": "h16-md-d86868",
}


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture
def job_of(home, monkeypatch):
    """The job of a command line, which is not started."""
    jobs = []
    monkeypatch.setattr(commands, "_run_flow", lambda *a: jobs.append(commands._prepare(*a)))

    def job_of(*words):
        commands.app(spread_lists(list(words)), standalone_mode=False)
        return jobs.pop()

    return job_of


@pytest.mark.parametrize("name", COMMANDS)
def test_the_same_command_finds_its_run_and_takes_its_settings(name, job_of):
    job = job_of(*COMMANDS[name])
    assert job.folder.path.name == FOLDERS[name]
    assert job.settings == job.folder.settings() == resolve(job.folder.path / "config.toml")
    assert is_bulk(job.atoms, job.settings) == (name == "bulk")
    assert to_system(job.atoms, job.settings).has_pseudopotentials == (name == "pseudopotential")
    assert job.settings.estimators.shrinkage == (name != "learn")
    assert job.settings.md.friction == (0.02 if name == "potential" else None)
    trajectory = ase.io.read(job.folder.path / "trajectory.extxyz", ":")
    for frame, atoms in zip(job.folder.frames(), trajectory, strict=True):
        np.testing.assert_allclose(frame.results["forces"], atoms.get_forces(), atol=1e-7)


def test_only_what_is_given_anew_is_compared(job_of):
    carbon = "md", "carbon.xyz", "--output", f"runs/{FOLDERS['all_electrons']}"
    for flags in (), ("--spin", "0", "--pseudopotentials", "none", "--no-bulk", "--steps", "7"):
        job = job_of(*carbon, *flags)
        assert to_system(job.atoms, job.settings).spins == (3, 3)
        assert (job.settings.samples, job.settings.md.steps) == (1024, 7 if flags else 1)
    for flags in ("--spin", "2"), ("--pseudopotentials", "ccecp"), ("--preset", "quick"):
        with pytest.raises(InputError, match=f"another job: {flags[0][2:]} was"):
            job_of(*carbon, *flags)


@pytest.mark.parametrize(
    ("name", "flag"), [("quick", "--bulk"), ("pseudopotential", "--preset=quick")]
)
def test_another_command_gets_a_folder_of_its_own(name, flag, job_of):
    assert not job_of(*COMMANDS[name], flag).folder.holds_run


def test_a_command_that_leaves_a_flag_out_gets_a_folder_of_its_own(job_of):
    words = [word for word in COMMANDS["potential"] if word not in ("--temperature", "3000")]
    assert not job_of(*words).folder.holds_run


def test_a_run_keeps_its_folder_and_settings_when_a_preset_changes(home, monkeypatch):
    first = Forces("h2.xyz", options={"preset": "quick"})
    first.folder.open("forces", first.digest, first.settings, first.structures)
    first.folder.close()
    monkeypatch.setattr("qmcmd.io.config.PRESETS", {"quick": {"sampling": {"walkers": 8}}})
    again = Forces("h2.xyz", options={"preset": "quick", "ranks": 1})
    assert (again.folder.path, again.settings) == (first.folder.path, first.settings)


def test_a_released_potential_knows_its_labels_charge_and_hamiltonian():
    provenance = LearnedCalculator(RELEASED / "runs" / FOLDERS["learn"]).potential.provenance
    assert (provenance.pseudopotentials, provenance.states) == ("none", {"H3": (1, 0)})


@pytest.mark.faults
@pytest.mark.parametrize("name", [name for name in COMMANDS if name not in ("label", "learn")])
def test_it_continues(name, home, prefect_api):
    stored = RunFolder(RELEASED / "runs" / FOLDERS[name])
    record = qmcmd_json(
        *COMMANDS[name], "--steps", 14 if name == "potential" else 2, env=prefect_api
    )
    *_, last = old = [frame.to_json() for frame in stored.frames()]
    assert record["output"] == f"runs/{FOLDERS[name]}"
    assert record["frames"][: len(old)] == old
    # Another Hamiltonian, charge or size correction would shift the energy by 5 eV or more.
    error = np.hypot(last["energy_error"], (new := record["frames"][len(old)])["energy_error"])
    assert abs(new["energy"] - last["energy"]) < 2.5 + 3 * error
    after = RunFolder(home / record["output"]).record()["settings"]
    assert after["sampling"] == stored.record()["settings"]["sampling"]


@pytest.mark.faults
def test_learning_continues_with_its_cation(home, prefect_api):
    folder = home / "runs" / FOLDERS["learn"]
    words = *COMMANDS["learn"][:-2], "--minutes", 60
    with start(*words, env=prefect_api) as process:
        wait_for(lambda: RunFolder(folder).record()["summary"]["labels"] > 4)
        process.kill()
    old = ase.io.read(RELEASED / "runs" / folder.name / "labels.extxyz", ":")
    new = ase.io.read(folder / "labels.extxyz", ":")
    assert [a.info["REF_energy"] for a in new[:4]] == [a.info["REF_energy"] for a in old]
    assert (new[4].info["charge"], new[4].info["pseudopotentials"]) == (1, "none")
    assert LearnedCalculator(folder).potential.provenance.states == {"H3": (1, 0)}
