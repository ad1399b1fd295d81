import codecs

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qmcmd import InputError
from qmcmd.io.config import resolve
from qmcmd.io.structures import read_structures
from qmcmd.jobs.single_point import inspected

CELL = [[3.0, 0, 0], [0.5, 3.2, 0], [0.2, 0.4, 3.5]]
CRYSTAL = Atoms("HHLi", [[0.1, 0.2, 0.3], [0.8, 0.3, 0.4], [1.9, 1.7, 2.0]], cell=CELL, pbc=True)
FORMATS = {
    "a.xyz": "extxyz",
    "a.cif": "cif",
    "POSCAR": "vasp",
    "a.in": "espresso-in",
    "a.res": "res",
}
WAYS_OF_SAVING = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "colour codes": lambda text: text.replace("\n", "\n\x1b[32m").encode(),
    "tabs": lambda text: text.replace("  ", "\t").encode(),
    "lower case": lambda text: text.replace("Li ", "li ").replace("Li1", "li1").encode(),
    "fortran exponents": lambda text: text.replace("0000 ", "0000D0 ").encode(),
}
scratch = settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def written(path, atoms=CRYSTAL):
    format = FORMATS.get(path.name)
    options = {"pseudopotentials": {"H": "H.upf", "Li": "x.upf"}} if format == "espresso-in" else {}
    ase.io.write(path, atoms, format=format, **options)
    return path


def read(path, **options):
    return read_structures(path, **options).frames[-1]


def assert_same(atoms, expected=CRYSTAL):
    assert list(atoms.numbers) == list(expected.numbers)
    assert list(atoms.pbc) == list(expected.pbc)
    np.testing.assert_allclose(atoms.cell.array, expected.cell.array, atol=2e-5)
    np.testing.assert_allclose(atoms.positions, expected.positions, atol=2e-5)


@pytest.mark.parametrize("way", WAYS_OF_SAVING)
@pytest.mark.parametrize("name", FORMATS)
def test_files_as_people_save_them(tmp_path, name, way):
    path = written(tmp_path / name)
    path.write_bytes(WAYS_OF_SAVING[way](path.read_text()))
    assert_same(read(path))


@pytest.mark.parametrize("name", ["a.traj", "a@b.xyz.gz"])
def test_binary_files(tmp_path, name):
    assert_same(read(written(tmp_path / name.replace("@", "")).rename(tmp_path / name)))


def test_a_comment_in_latin_1_with_a_stray_quote(tmp_path):
    (tmp_path / "a.xyz").write_bytes("1\nJosé's 5\" Å\nH 0 0 1.0D-3\n".encode("latin-1"))
    assert_same(read(tmp_path / "a.xyz"), Atoms("H", [[0, 0, 1e-3]]))


@pytest.mark.parametrize("name", FORMATS)
def test_deuterium(tmp_path, name):
    path = written(tmp_path / name)
    path.write_text(path.read_text().replace("H ", "D "))
    atoms = read(path)
    assert_same(atoms)
    np.testing.assert_allclose(atoms.get_masses(), [2.014, 2.014, 6.94], atol=1e-3)


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        (
            "CELL(abcABC): 5.0 6.0 7.0 90 90 90 Step: 3 positions{atomic_unit} cell{atomic_unit}",
            Bohr,
        ),
        ("CELL(abcABC): 5.0 6.0 7.0 90.0 90.0 90.0", Bohr),
        ("CELL(H): 5 0 0 0 6 0 0 0 7 cell{angstrom} x_centroid{angstrom}", 1),
    ],
)
@pytest.mark.parametrize("units", [None, "bohr"])
def test_ipi_files_state_their_cell_and_units(tmp_path, header, scale, units):
    (tmp_path / "a.xyz").write_text(f"1\n# {header}\nH 1 2 3\n")
    expected = Atoms("H", scale * np.array([[1, 2, 3]]), cell=scale * np.array([5, 6, 7]), pbc=True)
    assert_same(read(tmp_path / "a.xyz", units=units), expected)


@pytest.mark.parametrize(
    "comment",
    ["Lattice: 3 0 0 0 3 0 0 0 3", "cell = 3.1, 3.1, 3.1", 'my_lattice="3 0 0 0 3 0 0 0 3"'],
)
def test_a_cell_that_cannot_be_read_does_not_make_a_molecule(tmp_path, comment):
    (tmp_path / "a.xyz").write_text(f"1\n{comment}\nH 0 0 0\n")
    with pytest.raises(InputError, match="gives a cell that cannot be read"):
        read(tmp_path / "a.xyz")


def test_bohr_read_as_angstrom_gets_a_warning(tmp_path):
    path = tmp_path / "h2.xyz"
    path.write_text("2\n\nH 0 0 0\nH 0 0 1.4\n")
    assert "--units bohr" in inspected(path, resolve())[2][0]
    _, system, warnings = inspected(path, resolve(options={"units": "bohr"}))
    assert (system.shortest_distance, warnings) == (pytest.approx(1.4), [])


@scratch
@given(st.floats(0, 1))
def test_a_cut_file_is_refused_or_whole(tmp_path, fraction):
    for name in ("a.xyz", "POSCAR"):
        text = written(tmp_path / name).read_text()
        (tmp_path / name).write_text(text[: int(len(text) * fraction**0.2)])
        try:
            atoms = read(tmp_path / name)
        except InputError:
            continue
        assert_same(atoms)


@scratch
@given(st.binary(max_size=200), st.sampled_from(list(FORMATS)))
def test_noise_is_refused_with_a_message(tmp_path, content, name):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        read(tmp_path / name)
