"""Structure files as users bring them, read into ASE `Atoms` in Å."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.io.formats import UnknownFileTypeError, filetype, ioformats
from ase.units import Bohr

from qmcmd.errors import InputError
from qmcmd.inputs import text as plain
from qmcmd.inputs import xyz

DEUTERIUM_MASS = 2.01410177812
# ASE's readers know no D, so it travels through them as an element that nobody simulates here.
STAND_IN = "Lr"
STATE_THEIR_UNITS = {"ipi", "espresso-in", "espresso-out"}
BINARY_STARTS = (b"- of Ulm", b"AFFormat", b"SQLite", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"CDF")


class Structures(NamedTuple):
    frames: list[Atoms]
    units_known: bool  # stated by the file or by the user
    notes: list[str]


def read_structures(
    path: Path, format: str | None = None, units: str | None = None, with_results: bool = False
) -> Structures:
    """Every frame of a file. `units` overrides the Å that most formats only imply."""
    if format not in (None, "ipi", *ioformats):
        raise InputError(
            f"Unknown --format `{format}`. Use `ipi` or a name from `ase info --formats`."
        )
    data = plain.read_bytes(path)
    if data.startswith(BINARY_STARTS):
        frames = _read_with_ase(path, format, path)
    else:
        frames, format = _read_text(plain.decode(data, path), path, format)
    if not frames or not all(map(len, frames)):
        raise InputError(f"{path} holds no atoms.")

    notes = []
    if format in STATE_THEIR_UNITS and units is not None:
        notes.append(f"{path.name} states its own units, so --units {units} was not applied.")
    for atoms in frames:
        atoms.calc = atoms.calc if with_results else None
        _restore_deuterium(atoms)
        _check_occupancy(atoms, path)
        if units == "bohr" and format not in STATE_THEIR_UNITS:
            atoms.positions *= Bohr
            atoms.cell *= Bohr
    return Structures(frames, units is not None or format in STATE_THEIR_UNITS, notes)


def _read_text(text: str, path: Path, format: str | None) -> tuple[list[Atoms], str]:
    if not text.strip():
        raise InputError(f"{path} is empty.")
    _check_last_number(text, path)
    text = plain.plain_exponents(text).replace("\t", " ")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        copy.write_text(text, encoding="ascii", errors="replace")
        format = format or _detect(copy, text, path)
        if format in ("xyz", "extxyz", "ipi"):
            return _read_xyz(text, copy, path, format)
        copy.write_text(_tidy(text, format, path), encoding="ascii", errors="replace")
        return _read_with_ase(copy, format, path), format


def _detect(copy: Path, text: str, path: Path) -> str:
    if re.search(r"^\s*&system\b", text, re.IGNORECASE | re.MULTILINE):
        return "espresso-in"
    try:
        return str(filetype(str(copy)))
    except UnknownFileTypeError:
        raise InputError(
            f"The format of {path} is not recognised. Name it with --format."
        ) from None


def _read_xyz(text: str, copy: Path, path: Path, format: str) -> tuple[list[Atoms], str]:
    found = xyz.frames(text, path)
    if re.search(r"CELL[(\[{]", found[0][0]):
        format = "ipi"
    lines = []
    for comment, rows in found:
        # Only a comment that describes the frame is parsed; free text can break ASE's parser.
        described = re.search(r"\b(lattice|properties|pbc)\s*=", comment, re.IGNORECASE)
        comment = re.sub(r"(?i)\blattice(?=\s*=)", "Lattice", comment) if described else ""
        lines += [
            str(len(rows)),
            comment,
            *(re.sub(r"^[dD] ", f"{STAND_IN} ", row) for row in rows),
        ]
    copy.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
    frames = _read_with_ase(copy, "extxyz", path)
    for atoms, (comment, _) in zip(frames, found, strict=True):
        if format == "ipi":
            atoms.cell, scale = xyz.ipi_header(comment, path)
            atoms.positions *= scale
            atoms.pbc = True
        elif not (atoms.cell.any() or atoms.pbc.any()) and xyz.NAMES_A_CELL.search(comment):
            raise InputError(
                f"{path}: the comment {comment[:60]!r} gives a cell that cannot be read. Write it "
                'as Lattice="ax ay az bx by bz cx cy cz", or remove it for a molecule.'
            )
    return frames, format


def _tidy(text: str, format: str, path: Path) -> str:
    """Drop blank lines and repair symbols, in the formats where that is safe."""
    lines = [line.rstrip() for line in text.split("\n")]
    filled = [line for line in lines if line]
    if format == "vasp":
        if not lines[0] and re.fullmatch(r"\s*[-+.\deE]+", filled[0]):
            filled.insert(0, "")  # the title is blank
        if len(filled) > 5:
            filled[5] = re.sub(r"\bD\b", STAND_IN, filled[5].title())
        if len(filled[-1].split()) < 3:  # ASE would take a lone number for all three coordinates
            raise InputError(f"{path} is cut off: its last line is not a position.")
    elif format == "espresso-in":
        filled = [re.sub(r"^(\s*)[dD](?=\d*\s+[-+.\d])", rf"\1{STAND_IN}", line) for line in filled]
    elif format == "cif":
        symbol = re.compile(r"(?<!\S)(h|d|he|li|be|b|c|n|o|f|ne)(?=\d*(\s|$))")
        atom_row = re.compile(r"\s*[a-z]{1,2}\d*\s.*\d\.\d")
        filled = [
            symbol.sub(lambda m: m[0].title(), line) if atom_row.match(line) else line
            for line in filled
        ]
    elif format == "res":
        filled = _tidy_res(filled, path)
    else:
        return text
    return "\n".join(filled) + "\n"


def _tidy_res(lines: list[str], path: Path) -> list[str]:
    """ASE passes over an atom in silence if a number has an exponent, or the file is cut off."""
    keys = [line.split()[0].upper() for line in lines]
    if "SFAC" not in keys or "END" not in keys:
        raise InputError(f"{path} is cut off, or is no res file: it needs a SFAC and an END line.")
    for index in range(keys.index("SFAC") + 1, keys.index("END")):
        label, *numbers = lines[index].split()
        if match := re.fullmatch(r"([A-Za-z]{1,2})\d*", label):
            symbol = STAND_IN if match[1] in "dD" else match[1].title()
            try:
                x, y, z = map(float, numbers[1:4])
            except ValueError:
                raise InputError(f"{path}: {lines[index]!r} lacks three coordinates.") from None
            lines[index] = f"{symbol} 1 {x:.15f} {y:.15f} {z:.15f} 1.0"
    return lines


def _read_with_ase(source: Path, format: str | None, path: Path) -> list[Atoms]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frames = ase.io.read(source, ":", format, parallel=False, do_not_split_by_at_sign=True)
        return list(frames)
    except Exception as error:  # ASE's readers raise every kind of exception
        cause = f"{type(error).__name__}: {error}".replace(str(source), str(path)).rstrip(": ")
        raise InputError(
            f"{path} cannot be read as {format or 'a structure'} ({cause}). It may be cut off, "
            "hold an unknown symbol or number, or need another --format."
        ) from None


def _check_last_number(text: str, path: Path) -> None:
    """A file that ends inside a number still parses, as another structure."""
    rows = [line.split() for line in text.rsplit("\n", 2)[-2:]]
    if text[-1].isspace() or len(rows) < 2 or min(map(len, rows)) < 3:
        return
    last, *others = (
        len(word.partition(".")[2]) for word in (rows[1][-1], rows[1][-2], rows[0][-1])
    )
    if re.fullmatch(r"[-+.\d]+", rows[1][-1]) and others[0] == others[1] >= max(5, last + 1):
        raise InputError(
            f"{path} seems cut off inside its last number, {rows[1][-1]}. If it is whole, end its "
            "last line with a line break."
        )


def _restore_deuterium(atoms: Atoms) -> None:
    heavy = atoms.numbers == atomic_numbers[STAND_IN]
    if heavy.any():
        masses = atoms.get_masses()
        atoms.numbers[heavy] = 1
        atoms.set_masses(np.where(heavy & (masses > 100), DEUTERIUM_MASS, masses))


def _check_occupancy(atoms: Atoms, path: Path) -> None:
    for site in atoms.info.get("occupancy", {}).values():
        if any(isinstance(share, float) and abs(share - 1) > 1e-3 for share in site.values()):
            raise InputError(f"{path} has a partly occupied site, {site}. Give whole atoms.")
