"""Labelled frames from files: qmcmd's own, and other codes' extxyz."""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from qmcmd.core.estimate import Estimate
from qmcmd.core.pseudopotentials import name_of
from qmcmd.errors import InputError
from qmcmd.io import electrons
from qmcmd.io.atoms import check_geometry
from qmcmd.io.folder import LABELS, RunFolder
from qmcmd.io.frame import Frame
from qmcmd.io.hdf5 import Tree
from qmcmd.io.structures import read_structures
from qmcmd.settings import CalculationSettings

UNSET = CalculationSettings()
SHIPPED = "none", "ccecp"  # pseudopotentials that need no text
# In any case of letters. A reference value wins over a plain one, which may be a model's.
PREFIXES = "ref_", "dft_", ""
NAMES = {
    "energy": ("free_energy", "energy", "totenergy"),
    "forces": ("forces", "force"),
    "stress": ("stress",),
    "virial": ("virial", "virials"),
}


def read_labels(path: Path) -> list[Frame]:
    """From a file, or the folder of a run. A label without errors counts as exact."""
    path = path / LABELS if path.is_dir() else path
    labels, beside = [], RunFolder(path.parent)
    text = beside.pseudopotentials() if beside.holds_run else None
    for index, atoms in enumerate(read_structures(path, with_results=True).frames):
        try:
            check_geometry(atoms)
            labels.append(
                Frame.of(atoms, estimates=_estimates(atoms), electrons=_electrons(atoms, text))
            )
        except InputError as error:
            raise InputError(f"{path}, frame {index}: {error}") from None
    return labels


def with_pseudopotentials(known: Tree | None, text: str) -> Tree:
    """A frame's `electrons`, from a run with this `text` of pseudopotentials, or `none`."""
    name = name_of(text)
    known = {"pseudopotentials": name, **(known or {})}
    return known | ({"text": text} if known["pseudopotentials"] == name not in SHIPPED else {})


def _electrons(atoms: Atoms, text: str | None) -> Tree | None:
    """What is known of the label's Hamiltonian, charge and spin. The `text` is its folder's."""
    known: Tree = {}
    is_own = "qmcmd_format_version" in atoms.info
    # Another code's cell may state the magnetisation that came out, and no state that was chosen.
    if is_own or (electrons.stated(atoms) and not atoms.pbc.any()):
        spin = electrons.given_spin(atoms, UNSET) if electrons.stated(atoms) else None
        known["charge"] = electrons.charge_of(atoms, UNSET)
        known |= {} if spin is None else {"spin": abs(spin) + 1}
    if is_own and "pseudopotentials" in atoms.info:
        known["pseudopotentials"] = str(atoms.info["pseudopotentials"])
    return with_pseudopotentials(known, text) if is_own and text else known or None


def _estimates(atoms: Atoms) -> dict[str, Estimate]:
    given = atoms.info | atoms.arrays | (atoms.calc.results if atoms.calc else {})
    given = {key.lower(): value for key, value in given.items()}
    shapes = {"energy": (), "forces": (len(atoms), 3), "stress": (6,), "virial": (6,)}
    found = {}
    for name, shape in shapes.items():
        keys = [prefix + each for prefix in PREFIXES for each in NAMES[name]]
        if key := next((key for key in keys if key in given), None):
            errors = _numbers(given, f"{name}_error", shape) if f"{name}_error" in given else 0.0
            found[name] = Estimate(_numbers(given, key, shape), np.abs(errors) + np.zeros(shape))
    stress, virial = found.pop("stress", None), found.pop("virial", None)
    if not found:
        raise InputError("It has no energy and no forces, under those names or with REF_ in front.")
    if atoms.pbc.any() and (
        stress := stress or (virial and virial.scaled(-1 / atoms.get_volume()))
    ):
        found["stress"] = stress
        if "pressure" in given and "pressure_error" in given:
            keys = ["pressure", "pressure_error"]
            found["pressure"] = Estimate(*(_numbers(given, key, ()) for key in keys))
    return found


def _numbers(given: dict[str, Any], key: str, shape: tuple[int, ...]) -> Any:
    try:
        values = np.asarray(given[key], float)
    except ValueError:
        raise InputError(f"Its `{key}` is {given[key]!r}, not a number.") from None
    if shape == (6,) and values.size == 9:
        values = full_3x3_to_voigt_6_stress(values.reshape(3, 3))
    if key.endswith("_error") and values.shape in ((), shape[:1]) != shape:
        values = np.broadcast_to(values.T, shape[::-1]).T  # one for the frame, or for each atom
    if values.shape != shape:
        raise InputError(f"Its `{key}` has the shape {values.shape}, not {shape}.")
    if not np.isfinite(values).all():
        raise InputError(f"Its `{key}` is not finite.")
    return values[()]
