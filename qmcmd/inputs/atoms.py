"""From ASE `Atoms` to the `System` that is computed, and what was understood on the way."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, covalent_radii

from qmcmd.bulk.likely_error import LARGEST_HOLLOW, has_vacuum, likely_error
from qmcmd.core import lattice, units
from qmcmd.errors import InputError
from qmcmd.hamiltonian.system import System
from qmcmd.inputs.config import Settings

MOST_MOLECULAR_ELECTRONS = 64
RS_LIMITS = 0.3, 30.0
THINNEST_CELL = 0.5  # bohr
BULK_NEEDS = "--bulk is for a solid or a liquid"
HYDROGEN_RADIUS = 0.37  # Å, half the bond of H2; the tabulated one is for bonds to other elements


def bond_radii(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers == 1, HYDROGEN_RADIUS, covalent_radii[numbers])


def check_periodicity(atoms: Atoms) -> None:
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError(
            f"The structure is periodic in only some directions ({atoms.pbc.tolist()}). Make it "
            "periodic in all three, with vacuum where needed, or in none."
        )


def to_system(atoms: Atoms, settings: Settings) -> System:
    check_periodicity(atoms)
    cell = atoms.cell.array / units.LENGTH if atoms.pbc.all() else None
    if cell is None and settings.bulk:
        raise InputError(f"{BULK_NEEDS}, and this system is a molecule: it has no periodic cell.")
    if cell is None and settings.twists != (1, 1, 1):
        raise InputError("Twists need a periodic cell, and this system is a molecule.")
    positions = atoms.positions / units.LENGTH
    system = System(atoms.numbers, positions, cell, _spins(atoms, settings), settings.twist)
    _check_size(system)
    if settings.bulk and has_vacuum(system):
        raise InputError(
            f"{BULK_NEEDS}, and this cell has vacuum, as a molecule in a box or a slab does: some "
            f"of it is over {LARGEST_HOLLOW * units.LENGTH:.1f} Å from any atom. Leave --bulk out."
        )
    return system


def size_note(system: System, settings: Settings) -> list[str]:
    """One line, for a solid or a liquid whose values are those of its cell."""
    if system.cell is None or settings.bulk or has_vacuum(system):
        return []
    grid = settings.twists
    twists = None if grid == "auto" else lattice.monkhorst_pack(grid) + system.twist
    energy, pressure = likely_error(system, twists)
    sizes = energy * units.ENERGY / len(system.numbers), pressure * units.PRESSURE
    return [
        "These are the values of this cell. The bulk's are likely to differ by about {:g} eV per "
        "atom and {:g} GPa; --bulk corrects for that.".format(*(float(f"{x:.1g}") for x in sizes))
    ]


def _spins(atoms: Atoms, settings: Settings) -> tuple[int, int] | None:
    if not len(atoms):
        return None
    charge, spin = settings.charge, settings.spin
    if charge is None:
        charge = _whole(atoms.get_initial_charges(), "charges", "--charge")
    electrons = int(atoms.numbers.sum()) - charge
    if electrons < 1:
        raise InputError(f"A charge of {charge:+d} leaves no electrons.")
    if spin is None:
        moments = atoms.get_initial_magnetic_moments()
        spin = _whole(moments, "magnetic moments", "--spin") if moments.any() else electrons % 2
    if abs(spin) > electrons or (electrons + spin) % 2:
        raise InputError(
            f"A spin of {spin} is impossible with {electrons} electrons: up minus down must be "
            f"{'odd' if electrons % 2 else 'even'} and at most {electrons}. Set --spin."
        )
    return (electrons + spin) // 2, (electrons - spin) // 2


def _whole(values: np.ndarray, name: str, flag: str) -> int:
    total = float(values.sum())
    if not np.isfinite(total) or abs(total - round(total)) > 1e-2:
        raise InputError(f"The initial {name} sum to {total:g}, not a whole number. Set {flag}.")
    return round(total)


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


def unit_warnings(atoms: Atoms, system: System) -> list[str]:
    """Lengths in bohr that are read as Å stretch every bond by 1.89."""
    if len(atoms) < 2 or (
        system.rs is not None and system.rs < 2.1 / max(system.numbers) ** (1 / 3)
    ):
        return []
    radii = bond_radii(atoms.numbers)
    stretch = np.min(system.distances() * units.LENGTH / (radii[:, None] + radii))
    if not 1.5 < stretch < 3.5:
        return []
    return [
        f"The shortest distance, {system.shortest_distance * units.LENGTH:.3f} Å, is long for a "
        "bond. If the file's lengths are in bohr, pass --units bohr."
    ]


def describe(atoms: Atoms, system: System, warnings: list[str]) -> dict[str, Any]:
    """The record that `qmcmd inspect` prints, in Å."""
    shortest = system.shortest_distance * units.LENGTH
    return {
        "formula": atoms.get_chemical_formula(),
        "atoms": len(atoms),
        "periodic": system.cell is not None,
        "cell": None if system.cell is None else atoms.cell.array.tolist(),
        "positions": atoms.positions.tolist(),
        "masses": atoms.get_masses().tolist(),
        "rs": system.rs,
        "electrons": list(system.spins),
        "shortest_distance": shortest if np.isfinite(shortest) else None,
        "warnings": warnings,
    }


def summary(atoms: Atoms, system: System) -> str:
    parts = [f"{atoms.get_chemical_formula()}: {len(atoms)} atoms"]
    if not np.allclose(atoms.get_masses(), atomic_masses[atoms.numbers]):
        parts.append("masses " + ", ".join(f"{mass:.4g}" for mass in np.unique(atoms.get_masses())))
    if system.rs is None:
        parts.append("no cell (a molecule)")
    else:
        shape = "cell {:.4f} x {:.4f} x {:.4f} Å at {:.1f}, {:.1f}, {:.1f}°"
        parts += [shape.format(*atoms.cell.cellpar()), f"rs {system.rs:.3f}"]
    if np.isfinite(system.shortest_distance):
        parts.append(f"shortest distance {system.shortest_distance * units.LENGTH:.4f} Å")
    parts.append("electrons {} up, {} down".format(*system.spins))
    return "; ".join(parts)
