"""What was understood of an input, as `qmcmd inspect` says it."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses
from ase.units import fs

from qmcmd.core import units
from qmcmd.core.system import System
from qmcmd.io.constraints import free_axes
from qmcmd.io.geometry import bond_radii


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


def describe(atoms: Atoms, system: System | None, warnings: list[str]) -> dict[str, Any]:
    """The record that `qmcmd inspect` prints, in Å. A potential has no `system`."""
    record = {
        "formula": atoms.get_chemical_formula(),
        "atoms": len(atoms),
        "periodic": bool(atoms.pbc.any()),
        "cell": atoms.cell.array.tolist() if atoms.pbc.any() else None,
        "positions": atoms.positions.tolist(),
        "masses": atoms.get_masses().tolist(),
        "velocities": (atoms.get_velocities() * fs).tolist(),
        "fixed": _fixed(atoms),
        "constraints": [type(each).__name__ for each in atoms.constraints],
        "warnings": warnings,
    }
    if system is None:
        return record
    shortest = system.shortest_distance * units.LENGTH
    return record | {
        "charge": system.charge,
        "rs": system.rs,
        "pseudopotentials": system.has_pseudopotentials,
        "electrons": list(system.spins),
        "shortest_distance": shortest if np.isfinite(shortest) else None,
    }


def _fixed(atoms: Atoms) -> list[int]:
    return np.flatnonzero(~free_axes(atoms).any(1)).tolist()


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
    if atoms.get_momenta().any():
        parts.append(f"velocities of {atoms.get_temperature():.4g} K")
    if atoms.constraints:
        kinds = ", ".join(sorted({type(each).__name__ for each in atoms.constraints}))
        parts.append(f"constraints {kinds}, with {len(_fixed(atoms))} of the atoms fixed")
    if system.charge:
        parts.append(f"charge {system.charge:+d}")
    kind = "pseudopotentials, valence electrons" if system.has_pseudopotentials else "electrons"
    parts.append("{} {} up, {} down".format(kind, *system.spins))
    return "; ".join(parts)
