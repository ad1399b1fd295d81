"""The xyz family: tidying frames for ASE, and the cell and units in i-PI's comment line."""

import re
from pathlib import Path

import numpy as np
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from qmcmd.errors import InputError

IPI_CELL = re.compile(r"CELL[(\[{](\w+)[)\]}]:([-+.\deE\s]+?)(?=\s[A-Za-z]|\s*$)")
NAMES_A_CELL = re.compile(r"(lattice|cell)\W*(\d[\d.e]*\W+){2,}\d", re.IGNORECASE)
IPI_LENGTHS = {"atomic_unit": Bohr, "bohr": Bohr, "angstrom": 1.0, "ase": 1.0, "nanometer": 10.0}


def frames(text: str, path: Path) -> list[tuple[str, list[str]]]:
    """Each frame's comment and atom lines. Blank lines are passed over, save a blank comment."""
    lines, position = text.split("\n"), 0
    found: list[tuple[str, list[str]]] = []
    while position < len(lines):
        header, position = lines[position].strip(), position + 1
        if not header:
            continue
        if not header.isdecimal():
            raise InputError(
                f"{path}, line {position}: expected a frame's number of atoms, not {header[:60]!r}."
            )
        count, comment = int(header), ""
        rows: list[str] = []
        if position < len(lines):
            comment, position = lines[position].strip(), position + 1
        while len(rows) < count and position < len(lines):
            line, position = " ".join(lines[position].split()), position + 1
            if line and not (rows or comment or _is_atom_line(line)):
                comment = line  # the comment came after a stray blank line
            elif line:
                rows.append(line)
        if len(rows) < count or any(len(row.split()) < 4 for row in rows):
            whole = sum(len(row.split()) >= 4 for row in rows)
            raise InputError(
                f"{path} is cut off or malformed: frame {len(found)} announces {count} atoms, and "
                f"has {whole} lines with a symbol and three coordinates separated by spaces."
            )
        found.append((comment, rows))
    return found


def _is_atom_line(line: str) -> bool:
    return re.match(r"\w+( [-+]?\.?\d\S*){3}", line) is not None


def ipi_header(comment: str, path: Path) -> tuple[np.ndarray, float]:
    """The cell in Å, and Å per unit of the positions. i-PI's default is the atomic unit."""
    match = IPI_CELL.search(comment)
    values = np.array(match[2].split(), float) if match else np.zeros(0)
    form = (match[1] if match else None, len(values))
    if form == ("abcABC", 6):
        cell = cellpar_to_cell(values)
    elif form == ("H", 9):
        cell = values.reshape(3, 3).T  # i-PI keeps lattice vectors as columns
    else:
        raise InputError(
            f"{path}: an i-PI comment line needs CELL(abcABC) with 6 numbers or CELL(H) with 9."
        )
    units = dict(re.findall(r"(\w+)\{(\w*)\}", comment))
    cell_unit = units.pop("cell", None) or "atomic_unit"
    if other := set(units) - {"positions", "x_centroid"}:
        raise InputError(f"{path} holds i-PI's {other.pop()}, not positions.")
    position_unit = next(iter(units.values()), None) or "atomic_unit"
    for unit in (cell_unit, position_unit):
        if unit not in IPI_LENGTHS:
            raise InputError(f"{path}: the unit `{unit}` is none of {', '.join(IPI_LENGTHS)}.")
    return cell * IPI_LENGTHS[cell_unit], IPI_LENGTHS[position_unit]
