"""POSCAR and CONTCAR: Fortran's logical values, deuterium, and the block of velocities."""

import re

import numpy as np
from ase import Atoms

from qmcmd.errors import InputError
from qmcmd.io.formats.source import STAND_IN, VELOCITIES, Source

LATTICE_VELOCITY_LINES = 8


def read(source: Source) -> list[Atoms]:
    lines = source.filled_lines
    if not source.text.split("\n")[0].strip() and len(lines[1].split()) == 3 == len(_row(lines, 3)):
        lines.insert(0, "")  # the title is blank
    if source.elements and lines[5].split()[0].isdecimal():
        kinds = range(1, len(_row(lines, 5)) + 1)
        lines.insert(5, " ".join(map(source.element_of, kinds)))
    counts = 5 if lines[5].split()[0].isdecimal() else 6
    lines[5] = re.sub(r"\bD\b", STAND_IN, lines[5].title())
    first = counts + 2 + lines[counts + 1].strip().lower().startswith("s")
    last = first + sum(map(int, _row(lines, counts)))
    if len(lines) < last or len(_row(lines, last - 1)) < 3:
        raise InputError(f"{source.path} is cut off: it lacks a position.")
    for index in range(first, last):
        words = _row(lines, index)
        lines[index] = " ".join(words[:3] + [word.strip(".").upper()[:1] for word in words[3:]])
    (atoms,) = source.with_ase("\n".join(lines[:last]) + "\n", "vasp")
    _add_velocities(atoms, lines[last:], source)
    return [atoms]


def _row(lines: list[str], index: int) -> list[str]:
    """The words of a line that starts with a number, without its comment."""
    words = re.split("[!#]", lines[index])[0].split()
    return words if words and re.match(r"[-+.\d]", words[0]) else []


def _add_velocities(atoms: Atoms, lines: list[str], source: Source) -> None:
    """They are in Å/fs, unless they are headed Direct."""
    if lines and lines[0].strip().lower().startswith("l"):
        source.note("has velocities of the lattice, which were left out.")
        lines = lines[LATTICE_VELOCITY_LINES:]
    heading = "c"
    if lines and not _row(lines, 0):
        heading, lines = lines[0].strip().lower()[0], lines[1:]
    if not lines or len(_row(lines, 0)) < 3:
        return
    rows = [_row(lines, index)[:3] for index in range(min(len(atoms), len(lines)))]
    if sum(map(len, rows)) < 3 * len(atoms):
        raise InputError(f"{source.path} is cut off: it lacks a velocity.")
    velocities = np.array(rows, float)
    if heading in "ck":
        atoms.arrays[VELOCITIES] = velocities
    elif velocities.any():
        source.note("has velocities per time step, which were left out. Give Cartesian ones.")
