"""Charge and spin: from flags, `atoms.info`, initial charges and moments, or the ground state."""

from typing import Any

import numpy as np
from ase import Atoms

from qmcmd.errors import InputError
from qmcmd.io.ground_state import ground_spin
from qmcmd.io.migration import LOWEST_SPIN
from qmcmd.settings import CalculationSettings

CHARGE_KEYS = "charge", "total_charge", "tot_charge", "net_charge"
MULTIPLICITY_KEYS = "multiplicity", "spin_multiplicity", "mult"
EXCESS_KEYS = "tot_magnetization", "total_magnetization", "uhf"  # up minus down
KEYS = (*CHARGE_KEYS, *MULTIPLICITY_KEYS, *EXCESS_KEYS, "spin")


def stated(atoms: Atoms) -> dict[str, Any]:
    """The entries of `atoms.info` that speak of the electrons."""
    named = {str(key).lower(): value for key, value in atoms.info.items()}
    return {key: np.asarray(named[key]).tolist() for key in KEYS if key in named}


def charge_of(atoms: Atoms, settings: CalculationSettings) -> int:
    return _charge(atoms) if settings.charge is None else settings.charge


def states_charge(atoms: Atoms) -> bool:
    return any(key in CHARGE_KEYS for key in stated(atoms)) or atoms.get_initial_charges().any()


def given_spin(atoms: Atoms, settings: CalculationSettings) -> int | None:
    """Up minus down electrons, if the settings or the structure say."""
    if isinstance(settings.spin, int):
        return settings.spin
    charge = charge_of(atoms, settings)
    # A file's spin belongs to its own charge.
    if any(key in CHARGE_KEYS for key in stated(atoms)) and _charge(atoms) != charge:
        return None
    return _spin(atoms, int(atoms.numbers.sum()) - charge)


def spins_of(
    atoms: Atoms, settings: CalculationSettings, neutral: int, is_isolated: bool
) -> tuple[int, int]:
    """Up and down electrons, of which there are `neutral` without a charge."""
    charge = charge_of(atoms, settings)
    if (electrons := neutral - charge) < 1:
        raise InputError(f"A charge of {charge:+d} leaves no electrons.")
    if (spin := given_spin(atoms, settings)) is None:
        is_lowest = settings.spin == LOWEST_SPIN or not is_isolated
        spin = electrons % 2 if is_lowest else ground_spin(atoms.numbers, charge)
    if spin is None:
        raise unknown_spin(atoms, electrons)
    if abs(spin) > electrons or (electrons + spin) % 2:
        raise InputError(
            f"A spin of {spin} is impossible with {electrons} electrons: up minus down must be "
            f"{'odd' if electrons % 2 else 'even'} and at most {electrons}. Set --spin."
        )
    return (electrons + spin) // 2, (electrons - spin) // 2


def unknown_spin(atoms: Atoms, electrons: int) -> InputError:
    return InputError(
        f"{atoms.get_chemical_formula()} may have unpaired electrons in its ground state. Give the "
        f"up minus the down electrons with --spin: {electrons % 2} is the lowest, and "
        f"{electrons % 2 + 2} the next."
    )


def _charge(atoms: Atoms) -> int:
    given, initial = stated(atoms), atoms.get_initial_charges()
    values = {
        key: _whole(given[key], f"`{key}`", "--charge") for key in CHARGE_KEYS if key in given
    }
    if not values or abs(initial.sum()) > 0.5:
        values["initial charges"] = _whole(initial, "initial charges", "--charge")
    return _agreed(values, "charges", "--charge")


def _spin(atoms: Atoms, electrons: int) -> int | None:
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
    return _whole(moments, "initial magnetic moments", "--spin") if is_given else None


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
