"""A relaxed structure: its cell, enthalpy and shortest bonds."""

from typing import Any

import numpy as np
from ase.geometry import cell_to_cellpar
from ase.units import GPa

from qmcmd.core.estimate import Estimate
from qmcmd.core.neighbours import pairs
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import LONGEST_BOND, bond_radii

MOST_BONDS = 12


def summarise(
    frame: Frame, deviations: np.ndarray, cell_errors: np.ndarray | None, pressure: float | None
) -> dict[str, Any]:
    """The squares of the `deviations` (n, M, 3) of the positions sum to their covariance."""
    atoms, radii = frame.bare_atoms(), bond_radii(frame.numbers)
    first, second, vectors = pairs(atoms, 2 * LONGEST_BOND * radii.max())
    lengths, bonds = np.linalg.norm(vectors, axis=0), []
    is_bond = (first <= second) & (lengths < LONGEST_BOND * (radii[first] + radii[second]))
    strain = 0 if cell_errors is None else np.linalg.norm(cell_errors) / np.linalg.norm(atoms.cell)
    for k in sorted(np.flatnonzero(is_bond), key=lengths.__getitem__)[:MOST_BONDS]:
        (i, j), length = (int(first[k]), int(second[k])), lengths[k]
        stretches = (deviations[:, j] - deviations[:, i]) @ vectors[:, k] / length
        error = np.hypot(np.linalg.norm(stretches), strain * length)
        name = f"{atoms.symbols[i]}{i}-{atoms.symbols[j]}{j}"
        bonds.append({"atoms": name, "length": length, "length_error": error})
    if cell_errors is None or pressure is None:
        return {"bonds": bonds}
    energy, cell = frame.estimates["energy"], atoms.cell.array
    # Each element of the cell in turn is moved by its error.
    shifts = np.diag(cell_errors.ravel()).reshape(9, 3, 3)
    changes = [cell_to_cellpar(cell + shift) - cell_to_cellpar(cell) for shift in shifts]
    return {
        "bonds": bonds,
        "cell_parameters": cell_to_cellpar(cell).tolist(),
        "cell_parameters_error": np.linalg.norm(changes, axis=0).tolist(),
        "enthalpy": energy.mean + pressure * GPa * atoms.get_volume(),
        "enthalpy_error": energy.error,
    }


def lines(summary: dict[str, Any]) -> list[str]:
    found = []
    if "enthalpy" in summary:
        cell = map(Estimate, summary["cell_parameters"], summary["cell_parameters_error"])
        found.append("Cell: {} x {} x {} Å at {}, {}, {}°".format(*cell))
        found.append(f"Enthalpy: {Estimate(summary['enthalpy'], summary['enthalpy_error'])} eV")
    if bonds := summary.get("bonds"):
        found.append("Shortest bonds, with atoms counted from 0:")
        found += [f"  {b['atoms']} {Estimate(b['length'], b['length_error'])} Å" for b in bonds]
    return found
