"""From ASE `Atoms` to the `System` that is computed."""

from pathlib import Path

import numpy as np
from ase import Atoms

from qmcmd.core import lattice, units
from qmcmd.core.system import System, ions_of
from qmcmd.errors import InputError
from qmcmd.io import electrons
from qmcmd.io.geometry import LARGEST_HOLLOW, THINNEST_CELL, is_condensed, molecular_bonds
from qmcmd.io.ground_state import may_have_high_spin
from qmcmd.io.migration import PAST_NEON
from qmcmd.io.text import read_text
from qmcmd.settings import CalculationSettings

MOST_MOLECULAR_ELECTRONS = 64
HEAVIEST_BY_DEFAULT = 3  # with all electrons
RS_LIMITS = 0.3, 30.0
BULK_NEEDS = "--bulk is for a solid or a liquid"


def check_periodicity(atoms: Atoms) -> None:
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError(
            f"The structure is periodic in only some directions ({atoms.pbc.tolist()}). Make it "
            "periodic in all three, with vacuum where needed, or in none."
        )


def read_pseudopotentials(settings: CalculationSettings) -> str | None:
    """`ccecp`, `none` or a file's text, as `System` takes them; None leaves it to the elements."""
    choice = settings.pseudopotentials
    if choice is None or choice == PAST_NEON:
        return None
    if choice.lower() in ("ccecp", "none"):
        return choice.lower()
    if "\n" in choice:
        return choice
    if not Path(choice).exists():
        raise InputError(f"--pseudopotentials {choice} is not `ccecp`, `none`, or a file.")
    return read_text(Path(choice))


def default_pseudopotentials(numbers: np.ndarray) -> str:
    """Past lithium, core electrons make the optimisation slow and the forces noisy."""
    return "ccecp" if np.max(numbers, initial=0) > HEAVIEST_BY_DEFAULT else "none"


def is_bulk(atoms: Atoms, settings: CalculationSettings) -> bool:
    if settings.bulk is not None:
        return settings.bulk
    return settings.twist is None and settings.twists is None and is_condensed(atoms)


def to_system(
    atoms: Atoms, settings: CalculationSettings, pseudopotentials: str | None = None
) -> System:
    """`pseudopotentials` that have been read before stand in for those of the settings."""
    check_periodicity(atoms)
    cell = atoms.cell.array / units.LENGTH if atoms.pbc.all() else None
    if cell is None and settings.bulk:
        raise InputError(f"{BULK_NEEDS}, and this system is a molecule: it has no periodic cell.")
    if cell is None and settings.grid != (1, 1, 1):
        raise InputError("Twists need a periodic cell, and this system is a molecule.")
    positions = atoms.positions / units.LENGTH
    text = pseudopotentials or read_pseudopotentials(settings)
    if text is None and settings.pseudopotentials != PAST_NEON:
        text = default_pseudopotentials(atoms.numbers)
    neutral = sum(ion.charge for ion in ions_of(atoms.numbers, text))
    is_isolated = cell is None or (len(atoms) <= 2 and not is_condensed(atoms))
    spins = electrons.spins_of(atoms, settings, neutral, is_isolated)
    twist = (0, 0, 0) if settings.twist is None else settings.twist
    system = System(atoms.numbers, positions, cell, spins, twist, text)
    _check_size(system)
    return system


def checked_system(atoms: Atoms, settings: CalculationSettings) -> System:
    """Of an input. What depends on the positions is checked here, and not again as they move."""
    system = to_system(atoms, settings)
    has_box = not is_condensed(atoms)
    if settings.bulk and has_box:
        raise InputError(
            f"{BULK_NEEDS}, and this cell has vacuum, as a molecule in a box or a slab does: some "
            f"of it is over {LARGEST_HOLLOW * units.LENGTH:.1f} Å from any atom. Leave --bulk out."
        )
    is_guessed = settings.spin is None and electrons.given_spin(atoms, settings) is None
    if is_guessed and has_box and len(atoms) > 2 and abs(np.subtract(*system.spins)) < 2:
        bonds = molecular_bonds(atoms)
        if bonds is not None and may_have_high_spin(atoms.numbers, bonds, system.charge):
            raise electrons.unknown_spin(atoms, system.electrons)
    return system


def _check_size(system: System) -> None:
    if system.cell is None or system.rs is None:
        if max(system.electrons, len(system.numbers)) > MOST_MOLECULAR_ELECTRONS:
            raise InputError(
                f"This molecule has {system.electrons} electrons, past the limit of "
                f"{MOST_MOLECULAR_ELECTRONS}. If it is a solid or a liquid, its cell is missing."
            )
    elif not RS_LIMITS[0] <= system.rs <= RS_LIMITS[1]:
        raise InputError(
            f"The density rs = {system.rs:.3g} is outside the limits {RS_LIMITS}. Check --units."
        )
    elif lattice.widths(lattice.reduction(system.cell) @ system.cell).min() < THINNEST_CELL:
        raise InputError(f"The cell is thinner than the limit of {THINNEST_CELL} bohr.")
