"""What a command computes when it is given no flags."""

import ase.io
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.collections import g2

from qmcmd import InputError, System
from qmcmd.io.atoms import checked_system, is_bulk, to_system
from qmcmd.io.config import resolve
from qmcmd.jobs.eos import EquationOfState
from qmcmd.jobs.label import Label
from qmcmd.jobs.learn import Learn, large_enough
from qmcmd.jobs.md import Dynamics
from qmcmd.jobs.relax import Relax
from qmcmd.jobs.single_point import Forces
from qmcmd.jobs.train import Train

CRYSTAL = bulk("H", "bcc", a=1.408, cubic=True) * 2

JOBS = {job.command: job for job in (Dynamics, Forces, Learn, Label, EquationOfState, Relax, Train)}


@pytest.fixture
def job_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def job_for(command, frames, **options):
        ase.io.write("a.xyz", frames)
        if command == "learn":
            options["learn"] = {"temperatures": [1000], "minutes": 1}
        return JOBS[command]("a.xyz", options=options)

    return job_for


def bare(name):
    atoms = molecule(name)
    return Atoms(atoms.numbers, atoms.positions)


def boxed(atoms):
    return Atoms(atoms.numbers, atoms.positions, cell=[7] * 3, pbc=True)


def spin_of(atoms, **options):
    up, down = checked_system(atoms, resolve(options=options)).spins
    return up - down


@pytest.mark.parametrize("command", ["forces", "relax", "eos", "label", "learn"])
def test_a_solid_is_bulk_unless_twists_are_given(command, job_for):
    assert job_for(command, CRYSTAL).settings.grid == "auto"
    for options in {"bulk": False}, {"twist": (0, 0, 0)}, {"twists": (2, 2, 2)}:
        assert job_for(command, CRYSTAL, **options).settings.bulk is False
    assert job_for(command, CRYSTAL, bulk=True, twists=(2, 2, 2)).settings.bulk


@pytest.mark.parametrize("command", ["label", "learn"])
def test_each_frame_of_a_file_gets_the_method_that_suits_it(command, job_for):
    job = job_for(command, [bare("H2"), CRYSTAL, boxed(bare("H2"))])
    assert [is_bulk(atoms, job.settings) for atoms in job.structures] == [False, True, False]


def test_ccecp_serves_past_lithium_and_then_for_all_frames(job_for):
    for name, expected in ("LiH", False), ("CH4", True):
        assert to_system(bare(name), resolve()).has_pseudopotentials == expected
    job = job_for("label", [bare("LiH"), bare("CH4")])
    assert to_system(job.structures[0], job.settings).spins == (1, 1)
    assert not System([6], [[0, 0, 0]]).has_pseudopotentials


def test_labels_are_exact_derivatives(job_for):
    found = {c: job_for(c, CRYSTAL).settings for c in ("forces", "label", "learn")}
    assert [each.estimators.shrinkage for each in found.values()] == [True, False, False]
    assert job_for("label", CRYSTAL, estimators={"shrinkage": True}).settings.estimators.shrinkage


def test_atoms_and_ions_follow_hunds_rule():
    spins = [spin_of(Atoms([number])) for number in range(1, 19)]
    assert spins == [1, 0, 1, 0, 1, 2, 3, 2, 1, 0, 1, 0, 1, 2, 3, 2, 1, 0]
    assert [spin_of(Atoms("O"), charge=charge) for charge in (1, -1)] == [3, 1]
    assert spin_of(Atoms("O"), pseudopotentials="none") == spin_of(boxed(Atoms("O"))) == 2
    assert spin_of(Atoms("O"), spin=0) == 0


def test_the_g2_molecules_get_their_ground_state_or_a_refusal():
    """ASE's copy of the G2 set states each molecule's spin, as magnetic moments."""
    refused = set()
    for name in g2.names:
        try:
            assert spin_of(bare(name)) == round(g2[name].get_initial_magnetic_moments().sum()), name
        except InputError as error:
            refused |= {name} if "--spin" in str(error) else set()
    assert refused == {"CH2_s1A1d", "CH2_s3B1d", "SiH2_s1A1d", "SiH2_s3B1d"}


def test_a_triplet_is_found_in_a_box_and_beside_other_molecules():
    water = bare("H2O")
    water.translate([3.2, 0, 0])
    assert spin_of(boxed(bare("O2"))) == 2
    for atoms in bare("O2") + water, boxed(bare("O2") + water), boxed(bare("CH2_s3B1d")):
        with pytest.raises(InputError, match="--spin"):
            spin_of(atoms)
        assert spin_of(atoms, spin=2) == 2
    assert spin_of(bare("CH3"), charge=1) == spin_of(bare("H2O") + water) == 0


@pytest.mark.parametrize(
    ("atoms", "options", "count"),
    [
        (CRYSTAL, {}, 16),
        (bulk("H", "sc", a=1.1) * 2, {}, 16),
        (bulk("H", "sc", a=1.1) * (4, 4, 1), {}, 48),
        (bulk("H", "fcc", a=1.8), {}, 13),
        (bulk("Si"), {}, 8),
        (bulk("H", "sc", a=1.1) * 2, {"spin": 2}, 8),
        (bulk("H", "sc", a=1.1) * 2, {"bulk": False}, 8),
    ],
)
def test_learn_labels_a_small_cell_in_a_supercell(job_for, atoms, options, count):
    job = job_for("learn", atoms, **options)
    found = large_enough(job.structures[0], job.settings)
    assert len(found) == count
    assert found.get_volume() / count == pytest.approx(atoms.get_volume() / len(atoms))
    assert any("supercell" in line for line in job.warnings) == (count > len(atoms))
