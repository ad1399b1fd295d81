"""CIF and SHELX res files: symbols in any case, symmetry operations, and occupancies."""

import io
import re
import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.io.cif import CIFBlock, parse_cif
from ase.spacegroup.spacegroup import parse_sitesym

from qmcmd.core.system import HEAVIEST_ELEMENT
from qmcmd.errors import InputError
from qmcmd.io.formats.source import STAND_IN, Source

# The further lattice points of LATT 1 to 7, in sixths.
CENTRINGS: tuple[list[list[int]], ...] = (
    [],
    [[3, 3, 3]],
    [[4, 2, 2], [2, 4, 4]],
    [[0, 3, 3], [3, 0, 3], [3, 3, 0]],
    [[0, 3, 3]],
    [[3, 0, 3]],
    [[3, 3, 0]],
)


def read_cif(source: Source) -> list[Atoms]:
    text = "\n".join(source.filled_lines) + "\n"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        blocks = [_repaired(each, source) for each in parse_cif(io.BytesIO(text.encode()))]
        return [block.get_atoms() for block in blocks if block.has_structure()]


def _repaired(block: CIFBlock, source: Source) -> CIFBlock:
    tags: dict[str, Any] = dict(block)
    sites = [name for name in tags if re.match("_atom_site_(?!aniso)", name)]
    tags |= {name: [tags[name]] for name in sites if not isinstance(tags[name], list)}
    if labels := tags.get("_atom_site_type_symbol") or tags.get("_atom_site_label"):
        is_typed = "_atom_site_type_symbol" in tags
        tags["_atom_site_type_symbol"] = [_symbol(str(each), is_typed, source) for each in labels]
    if 0 in (shares := tags.get("_atom_site_occupancy", [])):
        source.note("has sites with an occupancy of 0, which hold no atom and were left out.")
        for name in {*sites, "_atom_site_type_symbol"}:
            tags[name] = [each for each, share in zip(tags[name], shares, strict=True) if share]
    has_operations = any(re.search("symop_operation_xyz|equiv_pos_as_xyz", name) for name in tags)
    if has_operations and not any(re.search("it_number|tables_number", name) for name in tags):
        # The operations say all. ASE wants a group as well, and would refuse an unusual name.
        tags = {name: value for name, value in tags.items() if "h-m" not in name}
        tags["_symmetry_int_tables_number"] = 1
    return CIFBlock(block.name, tags)


def _symbol(label: str, is_type: bool, source: Source) -> str:
    """A label such as HO1 may be a hydrogen on an oxygen, so only a light element is certain."""
    letters = re.match("[A-Za-z]{0,2}", label)[0]  # type: ignore[index]
    number = atomic_numbers.get(letters.title(), 0)
    if number and (is_type or number <= HEAVIEST_ELEMENT or not letters.isupper()):
        return letters.title()
    if number and len(letters) == 2:
        source.note(f"has the label {letters}, taken as {letters[0]}. Add _atom_site_type_symbol.")
    return letters[:1].upper() or label


def read_res(source: Source) -> list[Atoms]:
    """ASE passes over symmetry, and over an atom if a number has an exponent."""
    lines, path = source.filled_lines, source.path
    keys = [line.split()[0].upper() for line in lines]
    if "SFAC" not in keys or "END" not in keys:
        raise InputError(f"{path} is cut off, or is no res file: it needs a SFAC and an END line.")
    (rotations, shifts), first, rows = _operations(lines, keys), keys.index("SFAC") + 1, []
    for label, *numbers in map(str.split, lines[first : keys.index("END")]):
        if not (match := re.fullmatch(r"([A-Za-z]{1,2})\d+[A-Za-z]?|([A-Za-z]{1,2})", label)):
            continue
        if len(numbers) < 4:
            raise InputError(f"{path}: the atom {label} lacks three coordinates.")
        symbol = (match[1] or match[2]).title()
        # SHELX adds 10 to a value that is held fixed.
        values = np.array([*numbers, 1][1:5], float)
        values -= 10 * np.round(values / 10)
        images = rotations @ values[:3] + shifts
        offsets = (images[:, None] - images + 0.5) % 1 - 0.5
        images = images[~np.tril(np.abs(offsets).max(-1) < 1e-3, -1).any(1)]
        if not np.isclose(values[3], [1, len(images) / len(shifts)], atol=1e-3).any():
            raise InputError(f"{path} has a partly occupied site, {label}. Give whole atoms.")
        if len(numbers) > 5 and float(numbers[5]):
            source.note(
                "has a column past the occupancy, which was left out. For spins set --spin."
            )
        name = STAND_IN if symbol == "D" else symbol
        rows += [f"{name} 1 {x:.15f} {y:.15f} {z:.15f} 1.0" for x, y, z in images]
    return source.with_ase("\n".join([*lines[:first], *rows, "END", ""]), "res")


def _operations(lines: list[str], keys: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Rotations (n, 3, 3) and shifts (n, 3), with the identity first."""
    given = [line.split(None, 1)[1] for line, key in zip(lines, keys, strict=True) if key == "SYMM"]
    rotations, shifts = parse_sitesym(["x,y,z", *(each.replace(" ", "") for each in given)])
    lattice = int(lines[keys.index("LATT")].split()[1]) if "LATT" in keys else -1
    if lattice > 0:
        rotations, shifts = np.vstack([rotations, -rotations]), np.vstack([shifts, -shifts])
    points = np.array([[0, 0, 0], *CENTRINGS[abs(lattice) - 1]]) / 6
    return np.vstack([rotations] * len(points)), np.vstack([shifts + each for each in points])
