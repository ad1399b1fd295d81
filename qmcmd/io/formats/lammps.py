"""LAMMPS data and dump files: their unit styles, and elements that are named, never guessed."""

import re

import numpy as np
from ase import Atoms
from ase.calculators.lammps.unitconvert import UNITSETS, convert
from ase.data import atomic_masses, atomic_numbers, chemical_symbols
from ase.units import Bohr, fs

from qmcmd.errors import InputError
from qmcmd.io.formats.source import DEUTERIUM_MASS, STAND_IN, VELOCITIES, Source

MOST_TYPES = 1000
SAME_MASS = 0.012  # relative; masses are often rounded to whole numbers
DATA_HEADER = re.compile(r"^\s*\d+\s+atom\s+types\b", re.MULTILINE)
# In `Atom Type Labels`, or as a comment in `Masses`.
NAMED_TYPE = re.compile(r"^ *(\d+) +(?:[.\deE+-]+ *# *)?([A-Z][a-z]?) *$", re.MULTILINE)


def read_data(source: Source) -> list[Atoms]:
    stated = re.search(r"\bunits\s*[=:]?\s*(\w+)", source.text.partition("\n")[0])
    style = _style(source, stated and stated[1])
    unnamed = dict.fromkeys(range(MOST_TYPES), 0)
    (atoms,) = source.with_ase(source.text, "lammps-data", units=style, Z_of_type=unnamed)
    if atoms.arrays["type"].all():
        _name(atoms, source, {int(kind): name for kind, name in NAMED_TYPE.findall(source.text)})
    else:  # the rows have labels in place of type numbers
        (atoms,) = source.with_ase(source.text, "lammps-data", units=style)
    _take_velocities(atoms, atoms.get_velocities(), source, style)
    return [atoms]


def read_dump(source: Source) -> list[Atoms]:
    stated = re.search(r"ITEM: UNITS\s+(\w+)\s*\n", source.text)
    style = _style(source, stated and stated[1])
    # ASE would take the nearest element to a mass, and keep only the element.
    text = re.sub(r"(?m)^(ITEM: ATOMS.*) mass\b", r"\1 d_mass", source.text)
    text = text.replace(stated[0], "") if stated else text
    frames = source.with_ase(text, "lammps-dump-text", units=style, specorder=["X"] * MOST_TYPES)
    for atoms in frames:
        velocities = atoms.get_velocities()
        if "d_mass" in atoms.arrays:
            atoms.set_masses(convert(atoms.arrays.pop("d_mass"), "mass", style, "ASE"))
        if not atoms.numbers.any():
            _name(atoms, source, {})
        _take_velocities(atoms, velocities, source, style)
    return frames


def _style(source: Source, stated: str | None) -> str:
    if stated == "lj":
        raise InputError(f"{source.path} is in `lj` units, which have no scale. Write real ones.")
    source.states_units = stated in UNITSETS
    return str(stated) if source.states_units else "metal"


def _name(atoms: Atoms, source: Source, named: dict[int, str]) -> None:
    """By the user, by the file's labels, or by a mass that only one element has."""
    masses, kinds = atoms.arrays.get("masses"), atoms.arrays["type"]
    for kind in np.unique(kinds).tolist():
        name = STAND_IN if named.get(kind) == "D" else named.get(kind, "")
        if name not in atomic_numbers and masses is not None:
            name = _by_mass(masses[kinds == kind][0])
        if source.elements or name not in atomic_numbers:
            name = source.element_of(kind)
        atoms.numbers[kinds == kind] = atomic_numbers[name]


def _by_mass(mass: float) -> str:
    known = dict(zip(chemical_symbols[1:99], atomic_masses[1:99], strict=True))
    known[STAND_IN] = DEUTERIUM_MASS
    nearest = min(known, key=lambda name: abs(known[name] - mass))
    return nearest if abs(mass / known[nearest] - 1) < SAME_MASS else ""


def _take_velocities(atoms: Atoms, velocities: np.ndarray, source: Source, style: str) -> None:
    if not velocities.any():
        return
    if not source.states_units:
        source.note("names no unit style, so its velocities were taken in Å/ps, as for `metal`.")
    # LAMMPS integrates the `electron` style in bohr and fs, where ASE has the atomic unit of time.
    unit = Bohr / convert(1.0, "velocity", style, "ASE") if style == "electron" else fs
    atoms.arrays[VELOCITIES] = velocities * unit
