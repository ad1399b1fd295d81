"""What a potential knows of its labels: their states, their Hamiltonian, and its own error."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
import toy
from ase import Atoms, units
from ase.build import bulk
from services import qmcmd, qmcmd_json
from systems import DATA

from qmcmd import InputError, LearnedCalculator
from qmcmd.core.estimate import Estimate
from qmcmd.core.pseudopotentials import name_of
from qmcmd.io.atoms import read_pseudopotentials
from qmcmd.io.config import resolve
from qmcmd.io.folder import RunFolder
from qmcmd.io.frame import Frame
from qmcmd.io.labels import read_labels
from qmcmd.jobs import check
from qmcmd.jobs.fit import fit_files
from qmcmd.jobs.learn import Learn
from qmcmd.jobs.md import Dynamics
from qmcmd.potential.domain import ORDER, Domain, frame_state
from qmcmd.potential.training import regression
from qmcmd.potential.training.rows import Rows

pytestmark = pytest.mark.xdist_group("fitting")
DATASET = Path(__file__).parents[2] / "datasets" / "hydrogen"
TRIANGLE = Atoms("H3", [[0, 0, 0], [0.9, 0, 0], [0.45, 0.78, 0]])


def bcc(rs, repeats=2):
    return bulk("H", "bcc", a=rs * units.Bohr * np.cbrt(8 * np.pi / 3), cubic=True) * repeats


def molecular_crystal():
    sites = bulk("H", "hcp", a=1.75) * (3, 3, 2)
    ends = np.vstack([sites.positions + np.r_[0, 0, side] for side in (-0.36, 0.36)])
    return Atoms(f"H{len(ends)}", ends, cell=sites.cell, pbc=True)


def test_the_bond_order_of_fcc_is_the_published_one():
    atoms = toy.crystal(4)
    assert frame_state(atoms, atoms.positions)[ORDER] == pytest.approx(0.575, abs=0.002)


def test_a_cold_crystal_is_outside_the_domain_of_liquids_and_a_liquid_is_not():
    with pytest.warns(UserWarning, match="training domain: .*more regular"):
        LearnedCalculator().get_forces(molecular_crystal())
    shipped = LearnedCalculator().potential
    for label in read_labels(DATASET / "unfitted.extxyz"):
        assert not shipped.assess(label.to_atoms()).frame.warnings


def test_a_missing_kind_of_label_is_named_and_not_called_a_density_of_zero():
    liquids, molecules = LearnedCalculator().potential.domain, Domain.of([])
    for domain, atoms, kind in (liquids, TRIANGLE, "molecule"), (molecules, bcc(1.3), "solid"):
        (reason,) = domain.departures(atoms, frame_state(atoms), True)
        assert kind in reason
        assert "density" not in reason


@pytest.mark.parametrize("box", [0, 12])
def test_a_lone_atom_does_not_widen_the_domain(box):
    basis = regression.basis_for([toy.crystal()], None, 30)
    labels = [toy.noisy_label(toy.shaken(s), np.random.default_rng(s)) for s in range(4)]
    lone = Atoms("H", cell=[box] * 3, pbc=bool(box))
    labels.append(Frame.of(lone, estimates={"energy": Estimate(-0.47, 0.01)}))
    potential = regression.fit(basis, [Rows.of(basis, label) for label in labels])
    thin = toy.shaken(9)
    assert not potential.assess(thin).frame.warnings
    thin.set_cell(thin.cell * 1.2, scale_atoms=True)
    assert "the density is" in potential.assess(thin).frame.warnings[0]


@pytest.mark.flows
@pytest.mark.parametrize(
    ("atoms", "kelvin", "cause"),
    [
        (bcc(1.96), 7000, "the density is"),
        (bcc(1.6), 20_000, "hotter"),
        (molecular_crystal(), 300, "colder"),
        (bcc(1.31), 3000, None),
    ],
    ids=["thin", "hot", "cold", "melting"],
)
def test_a_run_may_pass_through_other_states_but_not_stay(
    atoms, kelvin, cause, tmp_path, prefect_api
):
    ase.io.write(tmp_path / "a.xyz", atoms)
    words = "md", "a.xyz", "--potential", "hydrogen", "--temperature", kelvin, "--output", "run"
    words += "--every", 20, "--timestep", 0.25, "--steps"
    options = {"cwd": tmp_path, "env": prefect_api}
    if cause is None:
        assert "Warning" not in qmcmd(*words, 9000, **options).stderr
        return
    for steps, verdict in (1000, "gives no averages"), (100_000, "Stopped at step"):
        message = qmcmd(*words, steps, status=1, **options).stderr
        assert all(part in message for part in (verdict, cause, f"--temperature {kelvin}"))
        assert RunFolder(tmp_path / "run").record()["summary"]["averages"] is None
    assert "Averages of" not in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.slow
def test_stated_errors_hold_on_the_other_two_thirds_of_the_data_sets_files():
    """Residuals over their stated errors, pooled. The energy's were 2.5 to 5 in single files."""
    scores = {"energy": [], "forces": [], "stress": []}
    for number in 1, 2, 3, 6, 7:
        labels = read_labels(DATASET / f"labels-{number}.extxyz")
        basis = regression.basis_for([label.to_atoms() for label in labels], 2.8, 200)
        rows = [Rows.of(basis, label) for label in labels]
        for third in np.array_split(np.arange(len(labels)), 3):
            potential = regression.fit(basis, [rows[index] for index in third])
            for label in np.delete(np.array(labels), third):
                frame = potential.assess(label.to_atoms(), is_moving=True).frame
                for name, found in scores.items():
                    (true, noise), (mean, error) = label.estimates[name], frame.estimates[name]
                    weight = 1 / np.mean(noise**2 + error**2)
                    squares = (true - mean) ** 2 - noise**2, error**2
                    found.append([weight * np.mean(each) for each in squares])
    for name, found in scores.items():
        ratio = np.sqrt(np.divide(*np.sum(found, 0)))
        print(name, ratio)
        assert 0.7 < ratio < 1.4, name


def labelled_run(path, pseudopotentials, **state):
    """A folder as `label` leaves it, with the forces of springs."""
    folder, frames = RunFolder(path), []
    folder.open("label", "any", resolve(), [])
    folder.close()
    if pseudopotentials not in ("none", "ccecp"):
        (path / "pseudopotentials.nw").write_text(pseudopotentials)
    for seed in range(4):
        atoms = TRIANGLE.copy()
        atoms.rattle(0.05, seed=seed)
        moves = atoms.positions - TRIANGLE.positions
        estimates = {
            "energy": Estimate(np.sum(moves**2), 0.01),
            "forces": Estimate(-2 * moves, 0 * moves + 0.05),
        }
        electrons = {"pseudopotentials": name_of(pseudopotentials), **state}
        frames.append(Frame.of(atoms, estimates=estimates, electrons=electrons, samples=1))
    folder.write_labels(frames)
    return path


def finished_md(path, potential):
    """Of neutral H3 by its file, which leaves the charge to the potential."""
    ase.io.write(path.parent / "h3.xyz", TRIANGLE)
    options = {"potential": str(potential), "md": {"steps": 1}}
    with Dynamics(path.parent / "h3.xyz", path, None, options).start() as run:
        run.store_block(run.measure(TRIANGLE) * 2)
        run.folder.note(summary={"averages": {"first_frame": 0, "last_frame": 1}})
    return run.folder


HYDROGEN_ECP = "ECP\nH nelec 0\nH ul\n1 21.0 1.0\n3 21.0 21.0\n2 21.7 -10.8\nEND\n"


@pytest.mark.parametrize("text", ["none", "ccecp", HYDROGEN_ECP], ids=["none", "ccecp", "file"])
def test_check_and_learn_inherit_hamiltonian_charge_and_spin(text, tmp_path):
    labels = labelled_run(tmp_path / "labels", text, charge=1, spin=3)
    potential = fit_files([labels], tmp_path / "fit", None, {"fit": {"terms": 10}}).path
    run = finished_md(tmp_path / "md", potential)
    learning = {"potential": str(potential), "learn": {"temperatures": [300], "minutes": 1}}

    def checking(**options):
        return resolve(options=check.plan(run, 2, None, options).options)

    def learned(**options):
        job = Learn(tmp_path / "h3.xyz", tmp_path / "more", None, learning | options)
        return job.settings

    for settings_of in checking, learned:
        settings = settings_of()
        assert (read_pseudopotentials(settings), settings.charge, settings.spin) == (text, 1, 2)
        other = "none" if text == "ccecp" else "ccecp"
        for options in {"charge": 0}, {"spin": 0}, {"pseudopotentials": other}:
            with pytest.raises(InputError, match="The potential's labels"):
                settings_of(**options)
    neutral = Atoms(TRIANGLE, info={"charge": 0})
    with pytest.raises(InputError, match=r"have charge \+1"):
        LearnedCalculator(potential).get_forces(neutral)


def test_fit_refuses_labels_of_two_hamiltonians_or_charges(tmp_path):
    cation = labelled_run(tmp_path / "a", "none", charge=1, spin=1)
    released = DATA / "released" / "runs" / "h2-md-bf3054" / "trajectory.extxyz"
    for other, cause in (
        (labelled_run(tmp_path / "b", "ccecp", charge=1, spin=1), "all electrons and others with"),
        (released, "all electrons and others with ccECP"),
        (labelled_run(tmp_path / "c", "none"), r"charge \+1 and spin 0, and others charge \+0"),
    ):
        with pytest.raises(InputError, match=cause):
            fit_files([cation, other], tmp_path / "fit", None, {})
    assert not (tmp_path / "fit").exists()


@pytest.mark.flows
def test_check_labels_a_cation_as_a_cation(tmp_path, prefect_api):
    learned = DATA / "released" / "runs" / "h3plus-learn-086c9d"
    ase.io.write(tmp_path / "h3.xyz", TRIANGLE)
    options = {"cwd": tmp_path, "env": prefect_api}
    dynamics = "--potential", learned, "--temperature", 300, "--steps", 20, "--output", "run"
    qmcmd("md", "h3.xyz", *dynamics, **options)
    small = "--config", DATA / "released" / "small.toml", "--frames", 2
    assert abs(qmcmd_json("check", "run", *small, **options)["correction"]["energy"]) < 1
