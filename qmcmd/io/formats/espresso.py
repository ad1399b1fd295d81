"""The input of Quantum ESPRESSO's pw.x, with any `ibrav`, and its charge, spin and masses."""

import io
import re
from collections.abc import Mapping

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.io import espresso
from ase.units import Bohr

from qmcmd.errors import InputError
from qmcmd.io.formats.source import STAND_IN, Source

CARDS = r"(?i)^\s*(atomic_\w+|cell_parameters|constraints)\b"
LEFT_OUT = {
    "ATOMIC_VELOCITIES": "Give them in a POSCAR or an extxyz file, whose units are certain.",
    "ATOMIC_FORCES": "Add outside forces as ASE constraints.",
    "CONSTRAINTS": "Set them as ASE constraints.",
}
# Twice the vectors of each centred lattice, in its conventional cell, as INPUT_PW defines them.
CENTRED = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
UNSET_MAGNETIZATION = -10000


def read(source: Source) -> list[Atoms]:
    source.states_units = True
    lines = [re.sub(CARDS, lambda card: card[1].upper(), line) for line in source.filled_lines]
    namelists, cards = espresso.read_fortran_namelist(io.StringIO("\n".join(lines) + "\n"))
    system = {name.lower(): value for name, value in namelists["system"].items()}
    if system.get("space_group"):
        raise InputError(f"{source.path} gives its atoms by `space_group`. List all of them.")
    length = system.get("celldm(1)", 0) * Bohr or system.get("a")
    if system["ibrav"]:
        if not length:
            raise InputError(f"{source.path} has an `ibrav`, and neither `celldm(1)` nor `A`.")
        cell = length * _lattice(system)
    else:
        cell = espresso.get_cell_parameters(cards, alat=length)[0]
    length = length or np.linalg.norm(cell[0])
    rows = espresso.get_atomic_positions(cards, system["nat"], cell, length)
    labels, positions, flags = zip(*rows, strict=True)
    species = espresso.get_atomic_species(cards, system["ntyp"])
    kinds = [[label.lower() for label, *_ in species].index(label.lower()) for label in labels]
    moments = [system.get(f"starting_magnetization({kind + 1})", 0.0) for kind in kinds]
    atoms = Atoms(list(map(_symbol, labels)), positions, cell=cell, pbc=True, magmoms=moments)
    atoms.set_constraint(espresso.convert_constraint_flags(flags))
    masses, usual = np.array([species[kind][1] for kind in kinds]), atoms.get_masses()
    least = np.where(atoms.symbols == STAND_IN, 1.5, 0)  # a D with the mass of H is still D
    if np.any(unusual := (masses > least) & (np.abs(masses / usual - 1) > 2e-4)):
        atoms.set_masses(np.where(unusual, masses, usual))
    if system.get("tot_charge"):
        atoms.info["charge"] = system["tot_charge"]
    if system.get("tot_magnetization", UNSET_MAGNETIZATION) != UNSET_MAGNETIZATION:
        atoms.info["tot_magnetization"] = system["tot_magnetization"]
    for card, cure in LEFT_OUT.items():
        if any(line.startswith(card) for line in cards):
            source.note(
                f"has the card {card}: its {card.split('_')[-1].lower()} were left out. {cure}"
            )
    if system.get("assume_isolated", "none") != "none":
        source.note("has `assume_isolated`, which was left out. Give a molecule as an xyz file.")
    return [atoms]


def _symbol(label: str) -> str:
    return STAND_IN if re.match(r"[dD](?![a-zA-Z])", label) else espresso.label_to_symbol(label)


def _lattice(system: Mapping[str, float]) -> np.ndarray:
    """Rows, in units of the first length."""
    ibrav = int(system["ibrav"])
    if "celldm(1)" in system:
        b, c, *cosines = (system.get(f"celldm({n})", 0.0) for n in range(2, 7))
    else:
        b, c = (system.get(name, 0.0) / system["a"] for name in "bc")
        names = "cosbc" if ibrav == 14 else "cosab", "cosac", "cosab"
        cosines = [system.get(name, 0.0) for name in names]
    first, second, third = np.degrees(np.arccos(cosines))
    if abs(ibrav) == 5:
        return _rhombohedral(cosines[0], ibrav < 0)
    conventional: dict[tuple[int, ...], list[float]] = {
        (1, 2, 3, -3): [1, 1, 1, 90, 90, 90],
        (4,): [1, 1, c, 90, 90, 120],
        (6, 7): [1, 1, c, 90, 90, 90],
        (8, 9, -9, 91, 10, 11): [1, b, c, 90, 90, 90],
        (12, 13): [1, b, c, 90, 90, first],
        (-12, -13): [1, b, c, 90, second, 90],
        (14,): [1, b, c, first, second, third],
    }
    shape = next((shape for kinds, shape in conventional.items() if ibrav in kinds), None)
    if shape is None or min(shape) <= 0:
        raise ValueError(f"ibrav = {ibrav} is unknown, or lacks a length")
    return np.array(CENTRED.get(ibrav, 2 * np.eye(3))) / 2 @ cellpar_to_cell(shape)


def _rhombohedral(cosine: float, about_diagonal: bool) -> np.ndarray:
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if about_diagonal:
        return (z + 2**0.5 * y * (1 - 3 * np.eye(3))) / 3**0.5
    return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
