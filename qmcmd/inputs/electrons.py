"""Charge and spin: from flags, else from `atoms.info`, else from initial charges and moments."""

from typing import Any

import numpy as np
from ase import Atoms

from qmcmd.errors import InputError
from qmcmd.inputs.config import Settings

CHARGE_KEYS = "charge", "total_charge", "tot_charge", "net_charge"
MULTIPLICITY_KEYS = "multiplicity", "spin_multiplicity", "mult"
EXCESS_KEYS = "tot_magnetization", "total_magnetization", "uhf"  # up minus down
KEYS = (*CHARGE_KEYS, *MULTIPLICITY_KEYS, *EXCESS_KEYS, "spin")


def stated(atoms: Atoms) -> dict[str, Any]:
    """The entries of `atoms.info` that speak of the electrons."""
    named = {str(key).lower(): value for key, value in atoms.info.items()}
    return {key: np.asarray(named[key]).tolist() for key in KEYS if key in named}


def spins_of(atoms: Atoms, settings: Settings, neutral: int) -> tuple[int, int]:
    """Up and down electrons, of which there are `neutral` without a charge."""
    charge = _charge(atoms) if settings.charge is None else settings.charge
    if (electrons := neutral - charge) < 1:
        raise InputError(f"A charge of {charge:+d} leaves no electrons.")
    spin = settings.spin
    if spin is None:
        # A file's spin belongs to its own charge.
        is_recharged = settings.charge is not None and any(k in stated(atoms) for k in CHARGE_KEYS)
        is_recharged = is_recharged and charge != _charge(atoms)
        spin = electrons % 2 if is_recharged else _spin(atoms, electrons)
    if abs(spin) > electrons or (electrons + spin) % 2:
        raise InputError(
            f"A spin of {spin} is impossible with {electrons} electrons: up minus down must be "
            f"{'odd' if electrons % 2 else 'even'} and at most {electrons}. Set --spin."
        )
    return (electrons + spin) // 2, (electrons - spin) // 2


def _charge(atoms: Atoms) -> int:
    given, initial = stated(atoms), atoms.get_initial_charges()
    values = {
        key: _whole(given[key], f"`{key}`", "--charge") for key in CHARGE_KEYS if key in given
    }
    if not values or abs(initial.sum()) > 0.5:
        values["initial charges"] = _whole(initial, "initial charges", "--charge")
    return _agreed(values, "charges", "--charge")


def _spin(atoms: Atoms, electrons: int) -> int:
    given = {
        key: _whole(value, f"`{key}`", "--spin")
        for key, value in stated(atoms).items()
        if key not in CHARGE_KEYS
    }
    values = {key: value - (key in MULTIPLICITY_KEYS) for key, value in given.items()}
    if values.get("spin", 0) > 0 and (electrons + values["spin"]) % 2:
        values["spin"] -= 1  # a multiplicity; only up minus down has the electrons' parity
    if values:
        return _agreed(values, "spins", "--spin")
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim > 1:
        moments = np.linalg.norm(moments.sum(0))
    is_given = atoms.get_initial_magnetic_moments().any()
    return _whole(moments, "initial magnetic moments", "--spin") if is_given else electrons % 2


def _agreed(values: dict[str, int], what: str, flag: str) -> int:
    if len(set(values.values())) > 1:
        listed = ", ".join(f"{value} from {name}" for name, value in values.items())
        raise InputError(f"The structure gives different {what}: {listed}. Set {flag}.")
    return next(iter(values.values()))


def _whole(values: Any, name: str, flag: str) -> int:
    try:
        total = float(np.sum(np.asarray(values, float)))
    except (TypeError, ValueError):
        raise InputError(
            f"The structure's {name} is {values!r}, not a number. Set {flag}."
        ) from None
    if not np.isfinite(total) or abs(total - round(total)) > 1e-2:
        raise InputError(f"The {name} sum to {total:g}, not a whole number. Set {flag}.")
    return round(total)
