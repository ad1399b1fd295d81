"""LAMMPS on a learned potential, on real ranks, against the calculator."""

import ase.io
import numpy as np
import pytest
import toy
from ase import units
from ase.build import bulk
from services import on_ranks

from qmcmd import LearnedCalculator
from qmcmd.potential.training import regression
from qmcmd.potential.training.rows import Rows

SCRIPT = """
import json
from mpi4py import MPI
from lammps import lammps
from qmcmd.lammps import attach

lmp = lammps(cmdargs=["-screen", "none", "-log", "none"])
lmp.commands_list(["units {style}", "boundary {boundary}", "atom_modify map yes"])
lmp.command("read_data cell.data")
attach(lmp, {potential!r}, {elements!r})
lmp.commands_list([
    "compute p all pressure NULL virial", "compute e all pe/atom", "compute s all stress/atom NULL",
    "compute sums all reduce sum c_e c_s[4]", "thermo_style custom pe etotal c_p[*] c_sums[*]",
    "thermo_modify norm no", "run 0",
])
found = {{"forces": list(lmp.gather_atoms("f", 1, 3)), **lmp.last_thermo()}}
for command in {more!r}:
    try:
        lmp.command(command)
    except Exception as error:
        found |= {{"error": str(error), "step": lmp.extract_global("ntimestep")}}
found["last"] = lmp.last_thermo()
json.dump(found, open(f"{{MPI.COMM_WORLD.rank}}.json", "w"))
"""


def in_lammps(atoms, folder, ranks, potential="hydrogen", style="metal", more=()):
    ase.io.write(folder / "cell.data", atoms, "lammps-data", masses=True)
    elements = sorted(set(atoms.symbols))
    boundary = " ".join("p" if each else "f" for each in atoms.pbc)
    settings = {"style": style, "boundary": boundary, "elements": elements, "more": more}
    return on_ranks(SCRIPT.format(potential=str(potential), **settings), folder, ranks)[0]


def triclinic(repeats):
    atoms = bulk("H", "bcc", a=1.4, cubic=True) * repeats
    atoms.set_cell(atoms.cell @ [[1, 0, 0], [0.1, 1, 0], [-0.05, 0.08, 1]], scale_atoms=True)
    atoms.rattle(0.15, seed=0)
    return atoms


def assert_agrees(found, atoms, energy=1.0, pressure=units.bar):
    np.testing.assert_allclose(
        np.array(found["forces"]) * energy, atoms.get_forces().ravel(), atol=1e-4
    )
    for name in "PotEng", "c_sums[1]":
        assert found[name] * energy == pytest.approx(atoms.get_potential_energy(), rel=1e-6)
    stress = [-found[f"c_p[{n}]"] * pressure for n in (1, 2, 3, 6, 5, 4)]
    np.testing.assert_allclose(stress, atoms.get_stress(), atol=1e-5)
    assert found["c_sums[2]"] * pressure / atoms.get_volume() == pytest.approx(stress[5])


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_the_shipped_potential_and_a_stop_outside_its_domain(tmp_path, ranks):
    atoms = triclinic((10, 2, 2))
    steps = "timestep 0.0002", "velocity all create 3000 1", "fix move all nve", "run 25"
    more = *steps, "fix press all deform 1 x scale 0.01 remap x", "run 500"
    first, *others = in_lammps(atoms, tmp_path, ranks, more=more)
    atoms.calc = LearnedCalculator(quiet=True)
    assert_agrees(first, atoms)
    for found in first, *others:
        assert "outside the potential's training domain" in found["error"]
        assert 50 < found["step"] < 400


def test_two_ranks_exchange_the_features_of_thousands_of_atoms(tmp_path):
    """JAX treats arrays of over 100 kB in another way, which needs a second thread."""
    atoms = triclinic((14, 12, 12))
    atoms.calc = LearnedCalculator(quiet=True)
    assert_agrees(in_lammps(atoms, tmp_path, 2)[0], atoms)


@pytest.mark.slow
def test_two_elements_in_a_slab_on_three_ranks_of_which_one_is_empty(tmp_path):
    labels = [toy.shaken(seed) for seed in range(3)]
    for atoms in labels:
        atoms.numbers[::3] = 2
    basis, random = regression.basis_for(labels, None, 40), np.random.default_rng(0)
    rows = [Rows.of(basis, toy.noisy_label(atoms, random, 0.01)) for atoms in labels]
    regression.fit(basis, rows).write(tmp_path / "potential.h5")
    atoms = labels[0] * (3, 1, 1)
    atoms.positions[:, 0] += 1
    atoms.cell[0] *= 2
    atoms.pbc[0], atoms.calc = False, LearnedCalculator(tmp_path, quiet=True)
    found = in_lammps(atoms, tmp_path, 3, tmp_path, "real")[0]
    assert_agrees(found, atoms, units.kcal / units.mol, 1.01325 * units.bar)


@pytest.mark.parametrize(
    ("setup", "elements", "cause"),
    [("lj", "H", "units metal"), ("metal", "H H", "each of the 1"), ("metal", "He", "knows H")],
)
def test_refusals(tmp_path, setup, elements, cause):
    script = f"""
        import json, mpi4py.MPI, lammps, qmcmd.lammps
        lmp = lammps.lammps(cmdargs=["-screen", "none", "-log", "none"])
        lmp.commands_list(["units {setup}", "region box block 0 5 0 5 0 5", "create_box 1 box"])
        try:
            qmcmd.lammps.attach(lmp, "hydrogen", "{elements}")
        except qmcmd.InputError as error:
            json.dump(str(error), open("0.json", "w"))
    """
    assert cause in on_ranks(script, tmp_path, 1)[0][0]
