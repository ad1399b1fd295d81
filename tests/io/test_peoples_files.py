"""Files that users of other codes bring. Each stands for a kind of fault."""

import contextlib
import gzip

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.cell import Cell
from ase.constraints import FixAtoms
from ase.units import Bohr, fs
from systems import DATA

from qmcmd import InputError
from qmcmd.cli.options import spread_lists
from qmcmd.core.estimate import Estimate
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.io.folder import RunFolder
from qmcmd.io.frame import Frame
from qmcmd.io.inspection import describe
from qmcmd.io.labels import read_labels
from qmcmd.io.structures import read_structures
from qmcmd.jobs.label import Label
from qmcmd.jobs.single_point import inspected
from qmcmd.qmc.source import notes

FILES = DATA / "files"
CUBE = {"formula": "H2", "cell": 1.6 * np.eye(3), "positions": [[0, 0, 0], [0.8, 0.8, 0.8]]}
AT_REST = np.zeros((2, 3))


def understood(path, **options):
    return describe(*inspected(path, resolve(options=options)))


def assert_holds(record, expected, tolerance=1e-3):
    for key, value in expected.items():
        if key == "warnings":
            assert value in " ".join(record[key])
        elif isinstance(value, str):
            assert record[key] == value
        else:
            assert np.shape(record[key]) == np.shape(value), key
            np.testing.assert_allclose(record[key], value, atol=tolerance, err_msg=key)


def of_text(folder, name, text, **options):
    (folder / name).write_text(text)
    return understood(folder / name, **options)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        (
            "deuterium_velocities.vasp",
            {},
            {"velocities": [[0.01, 0, 0], [-0.01, 0, 0]], "masses": [2.014, 2.014]},
        ),
        ("CONTCAR", {}, CUBE | {"velocities": AT_REST}),
        ("selective_dots.vasp", {}, {"fixed": [0]}),
        ("fixed.xyz", {}, {"fixed": [0]}),
        ("h2plus.xyz", {}, {"electrons": [1, 0], "charge": 1}),
        ("h3plus_charge.xyz", {}, {"electrons": [1, 1], "charge": 1}),
        ("h3plus_charge.xyz", {"charge": 0}, {"electrons": [2, 1]}),
        ("h3plus.gjf", {}, {"electrons": [1, 1]}),
        ("qe_tot_magnetization.in", {}, {"electrons": [2, 0]}),
        ("qe_deuterium_mass.in", {}, {"masses": [2.014, 2.014]}),
        ("qe_velocities.in", {}, {"velocities": AT_REST, "warnings": "velocities were left out"}),
        ("velo_column.xyz", {}, {"velocities": [[0, 0, 0.05], [0, 0, -0.05]]}),
        ("qe_ibrav1.in", {}, CUBE),
        ("water_types.lammpstrj", {"elements": "O H"}, {"formula": "H2O"}),
        ("lih_no_masses.lammps-data", {"elements": "Li,D"}, {"masses": [6.94, 2.014]}),
        ("lih_lammps.data", {}, {"formula": "HLi", "masses": [6.94, 1.008]}),
        ("units_electron.lammps-data", {}, {"cell": 3 * Bohr * np.eye(3)}),
        ("n2p2_bohr.data", {"units": "bohr"}, CUBE),
        ("n2p2_bohr.data", {}, CUBE),
        ("n2p2_bohr.data", {"units": "angstrom"}, {"cell": 3.02356 * np.eye(3)}),
        ("ipi_bohr.pdb", {}, CUBE),
        ("ipi_cell_H.xyz", {}, {"cell": [[1.6, 0, 0], [0.4, 1.6, 0], [0, 0, 1.6]]}),
        ("beryllium_capitals.cif", {}, {"formula": "Be2"}),
        ("operations_only.cif", {}, CUBE),
        ("occupancy_zero.cif", {}, {"atoms": 1, "warnings": "occupancy of 0"}),
        ("symmetry.res", {}, CUBE),
        ("atomic_numbers.xyz", {}, {"formula": "H2"}),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
def test_the_right_reading(tmp_path, name, options, expected, packed):
    path = FILES / name
    if packed:
        (path := tmp_path / f"{name}.gz").write_bytes(gzip.compress((FILES / name).read_bytes()))
    if name.startswith("n2p2") and "runnerdata" not in ase.io.formats.ioformats:
        with pytest.raises(InputError, match=r"needs ASE 3\.29"):
            understood(path, **options)
    else:
        assert_holds(understood(path, **options), expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("qe_tot_charge.in", "must be neutral"),
        ("water_types.lammpstrj", "type number is no element.*--elements"),
        ("lih_no_masses.lammps-data", "--elements"),
    ],
)
def test_refusals(name, message):
    with pytest.raises(InputError, match=message):
        understood(FILES / name)


def test_elements_as_separate_words():
    words = ["inspect", "--elements", "O", "H", "a.dump"]
    assert spread_lists(words) == ["inspect", "--elements", "O H", "a.dump"]


@pytest.mark.parametrize(
    ("comment", "electrons"),
    [
        ("triplet oxygen, spin = 3", [7, 5]),
        ("spin=2", [7, 5]),  # no multiplicity of 12 electrons, so up minus down
        ("Charge: -1, Mult: 2", [7, 6]),
        ("total_charge=1.0 name=x", [6, 5]),
    ],
)
def test_charge_and_spin_in_a_comment(tmp_path, comment, electrons):
    record = of_text(tmp_path, "a.xyze", f"2\n{comment}\nO1 0 0 0\nO2 0 0 1.2\n")
    assert record["electrons"] == electrons


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\ncharge=1 total_charge=0\nLi 0 0 0\n", "different charges"),
        ("1\nmultiplicity=1\nLi 0 0 0\n", "impossible"),
        ("1\ncharge=0.5\nLi 0 0 0\n", "not a whole number"),
        ("2\nAtoms. Timestep: 0\n1 0 0 0\n2 0 0 1\n", "--elements"),
    ],
)
def test_doubtful_xyz_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        of_text(tmp_path, "a.xyz", text)


@pytest.mark.parametrize(
    ("ibrav", "lattice", "share"),
    [
        *[(1, "CUB", 1), (2, "FCC", 1 / 4), (3, "BCC", 1 / 2), (-3, "BCC", 1 / 2)],
        *[(4, "HEX", 1.7 * 0.75**0.5), (5, "RHL", 0.896**0.5), (-5, "RHL", 0.896**0.5)],
        *[(6, "TET", 1.7), (7, "BCT", 0.85), (8, "ORC", 2.21), (10, "ORCF", 2.21 / 4)],
        *[(9, "ORCC", 1.105), (-9, "ORCC", 1.105), (91, "ORCC", 1.105), (11, "ORCI", 1.105)],
        *[(12, "MCL", 2.21 * 0.96**0.5), (-12, "MCL", 2.21 * 0.91**0.5)],
        *[(13, "MCLC", 1.105 * 0.96**0.5), (-13, "MCLC", 1.105 * 0.91**0.5)],
        (14, "TRI", 2.21 * 0.872**0.5),
    ],
)
def test_every_ibrav_gives_its_lattice_and_volume(tmp_path, ibrav, lattice, share):
    numbers = ", ".join(f"celldm({n})={x}" for n, x in enumerate([5, 1.3, 1.7, 0.2, 0.3, 0.1], 1))
    last = "cosBC=0.2, cosAB=0.1" if ibrav == 14 else "cosAB=0.2"
    letters = f"A={5 * Bohr}, B={6.5 * Bohr}, C={8.5 * Bohr}, cosAC=0.3, {last}"
    template = (FILES / "qe_ibrav1.in").read_text().replace("ibrav=1", f"ibrav={ibrav}")
    first, second = (
        Cell(np.array(of_text(tmp_path, "a.in", template.replace("celldm(1)=3.02356", x))["cell"]))
        for x in (numbers, letters)
    )
    np.testing.assert_allclose(first, second, atol=1e-9)
    assert first.get_bravais_lattice().name == lattice
    assert first.volume == pytest.approx(share * (5 * Bohr) ** 3)


def test_centring_and_inversion_of_a_res_file(tmp_path):
    text = "TITL x\nCELL 1.54 4 4 4 90 90 90\nLATT 4\nSFAC H\n"
    text += "H1 1 0.1 0 0 11.0\nH2 1 .5 .5 .5 10.5\nEND\n"
    assert of_text(tmp_path, "a.res", text)["atoms"] == 8 + 4


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("name", "format", "keeps"),
    [
        ("a.xyze", "extxyz", "masses velocities fixed"),
        ("a.traj", "traj", "masses velocities fixed"),
        ("CONTCAR", "vasp", "velocities fixed"),
        ("a.pwi", "espresso-in", "fixed"),
        ("a.cif", "cif", ""),
        ("a.res", "res", ""),
        *[(f"{units}.data", "lammps-data", "masses velocities") for units in ("metal", "real")],
        *[(f"{units}.data", "lammps-data", "masses") for units in ("electron", "nano")],
    ],
)
def test_a_random_system_reads_back(tmp_path, seed, name, format, keeps):
    random = np.random.default_rng(seed)
    cell = np.diag(random.uniform(4, 6, 3)) + np.tril(random.uniform(-1, 1, (3, 3)), -1)
    numbers = np.sort(random.integers(1, 19, 5))
    atoms = Atoms(numbers, scaled_positions=random.random((5, 3)), cell=cell, pbc=True)
    if "masses" in keeps:
        atoms.set_masses(np.where(numbers == 1, 2.014, atoms.get_masses()))
    atoms.set_velocities(0.01 * random.standard_normal((5, 3)) / fs)
    if "fixed" in keeps:
        atoms.set_constraint(FixAtoms([seed]))
        atoms.set_momenta(atoms.get_momenta())
    units, path = name.partition(".")[0], tmp_path / name
    options = {
        "espresso-in": {"pseudopotentials": dict.fromkeys(atoms.symbols, "x.upf")},
        "lammps-data": {"units": units, "masses": True, "velocities": True},
    }
    ase.io.write(path, atoms, format=format, **options.get(format, {}))
    if format == "lammps-data":
        path.write_text(f"units = {units}\n" + path.read_text().partition("\n")[2])
    whole = {
        "masses": atoms.get_masses(),
        "velocities": atoms.get_velocities() * fs,
        "fixed": [seed],
    }
    expected = {"formula": atoms.get_chemical_formula(), "cell": cell, "positions": atoms.positions}
    assert_holds(understood(path), expected | {key: whole[key] for key in keeps.split()}, 1e-4)


def test_all_electrons_past_lithium_name_the_flag():
    water = Atoms("OH2", [[0, 0, 0], [0.96, 0, 0], [-0.2, 0.9, 0]])
    (note,) = notes(water, to_system(water, resolve(), "none"), resolve())
    assert "--pseudopotentials ccecp" in note
    assert not notes(water, to_system(water, resolve()), resolve())


def test_a_label_keeps_the_keys_of_its_input(tmp_path):
    given = read_structures(FILES / "set.xyz").frames[0]
    given.info["REF_energy"] = 3.0
    estimates = {"energy": Estimate(-1.0, 0.1), "forces": Estimate(*np.ones((2, 2, 3)))}
    RunFolder(tmp_path).write_labels([Frame.of(given, estimates=estimates)], [given])
    label = ase.io.read(tmp_path / "labels.extxyz")
    kept = {
        "config_type": "bulk",
        "config_weight": 5,
        "input_dft_energy": -29.5,
        "input_REF_energy": 3,
    }
    assert label.info.items() >= (kept | {"REF_energy": -1}).items()
    assert label.constraints[0].index.tolist() == [0]
    assert read_labels(tmp_path / "labels.extxyz")[0].estimates["forces"].mean.all()


def test_each_frame_of_a_set_has_its_own_charge():
    job, systems = Label(FILES / "set.xyz"), []
    for atoms in job.structures:
        with contextlib.suppress(InputError):  # a charged cell
            systems.append(to_system(atoms, job.settings))
    assert [system.spins for system in systems] == [(1, 1)] * 3 + [(1, 0)]
