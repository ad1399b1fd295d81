"""What jobs say and store. They run here without Prefect."""

import json

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from services import qmcmd, write_inputs

from qmcmd.analysis.averages import summarise
from qmcmd.analysis.report import page
from qmcmd.core.estimate import Estimate
from qmcmd.errors import ExtrapolationError
from qmcmd.jobs.eos import EquationOfState
from qmcmd.jobs.md import Dynamics
from qmcmd.jobs.relax import Relax
from qmcmd.jobs.single_point import Forces


def on_the_potential(kind, atoms, folder, **options):
    ase.io.write(folder / "start.xyz", atoms)
    (
        job := kind(
            folder / "start.xyz", folder / "run", None, {"potential": "hydrogen", **options}
        )
    ).run()
    return job.folder, job.folder.record()


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        ((2.8e-22, 1.6e-22), "0"),
        ((-2e-17, 0), "0"),
        ((27.81813, 0), "27.8181"),
        ((1.5, 0.012), "1.500(12)"),
    ],
)
def test_rounding_is_not_printed_as_an_error(estimate, text):
    assert str(Estimate(*estimate)) == text


def test_a_run_prints_and_stores_its_method(tmp_path):
    done = qmcmd("forces", *write_inputs(tmp_path), "--json", "--output", tmp_path / "run")
    method = json.loads((tmp_path / "run" / "run.json").read_text())["method"]
    assert json.loads(done.stdout)["method"] == method
    assert all(f"{part}: {text}" in done.stderr for part, text in method.items())
    # Each H has three s functions and one shell of p.
    assert (method["basis"], method["determinants"]) == ("12 atom-centred functions", "1")
    assert (method["starting model"], method["estimators"][:4]) == ("untrained", "IBP2")


def test_dynamics_gives_density_and_rs_and_no_empty_column(tmp_path):
    atoms = bulk("H", "bcc", a=(8 * np.pi / 3) ** (1 / 3) * 1.3 * units.Bohr, cubic=True) * 2
    md = {"steps": 4, "temperature": 3000}
    folder, record = on_the_potential(Dynamics, atoms, tmp_path, md=md)
    assert page.table(folder.frames())[0] == list(page.COLUMNS[:4])
    assert record["method"]["dynamics"].startswith("Langevin, 0.5 fs")
    assert ">Volume<" not in (folder.path / "report.html").read_text()
    frames = list(folder.frames()) * 4
    averages = summarise(frames, folder.settings().md, atoms)["averages"]
    assert averages["rs"] == pytest.approx(1.3)
    assert averages["density"] == pytest.approx(2.6966 / 1.3**3, rel=1e-3)  # g/cm³ of hydrogen


def test_a_relaxation_gives_its_cell_enthalpy_and_bonds(tmp_path):
    atoms = bulk("H", "bcc", a=1.5, cubic=True) * 2
    atoms.rattle(0.2, seed=0)
    options = {"relax": {"pressure": 150}, "force_error": 0.05}
    folder, record = on_the_potential(Relax, atoms, tmp_path, **options)
    summary, last = record["summary"], ase.io.read(folder.path / "trajectory.extxyz")
    enthalpy = last.get_potential_energy() + 150 * units.GPa * last.get_volume()
    assert summary["enthalpy"] == pytest.approx(enthalpy)
    assert summary["cell_parameters"] == pytest.approx(last.cell.cellpar())
    distances = last.get_all_distances(mic=True)[np.triu_indices(16, 1)]
    lengths = [bond["length"] for bond in summary["bonds"]]
    assert lengths[:4] == pytest.approx(np.sort(distances)[:4])
    report = (folder.path / "report.html").read_text()
    assert all(word in report for word in ("Cell: ", "Enthalpy: ", "Shortest bonds", ">Volume<"))


@pytest.mark.parametrize("kind", [Forces, EquationOfState, Relax, Dynamics])
def test_no_command_finishes_at_a_density_that_the_potential_has_not_seen(kind, tmp_path):
    atoms = bulk("H", "bcc", a=(8 * np.pi / 3) ** (1 / 3) * 1.96 * units.Bohr, cubic=True) * 2
    with pytest.raises(ExtrapolationError, match=r"the density is 0\.2.*qmcmd learn"):
        on_the_potential(kind, atoms, tmp_path, md={"steps": 4})
