"""The Hamiltonian, charge and spin of a potential's labels. Further QMC must use the same."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.symbols import Symbols

from qmcmd.core.pseudopotentials import name_of
from qmcmd.errors import InputError
from qmcmd.io import electrons
from qmcmd.io.atoms import read_pseudopotentials, to_system
from qmcmd.io.frame import Frame
from qmcmd.io.hdf5 import Tree
from qmcmd.settings import CalculationSettings


class ElectronicState(NamedTuple):
    charge: int
    spin: int  # up minus down

    def __str__(self) -> str:
        return f"charge {self.charge:+d} and spin {self.spin}"


class Provenance(NamedTuple):
    """What other codes' labels do not say stays unknown, and agrees with anything."""

    pseudopotentials: str | None  # see `name_of`
    text: str | None  # of pseudopotentials from a file
    states: dict[str, ElectronicState]  # by formula

    @classmethod
    def of(cls, labels: Sequence[Frame], start: "Provenance | None" = None) -> "Provenance":
        """Refuses labels that one surface cannot hold."""
        name, text, states = start or UNKNOWN
        states = dict(states)
        for label in labels:
            known, formula = label.electrons or {}, Symbols(label.numbers).get_chemical_formula()
            own = known.get("pseudopotentials", name)
            if (name := name or own) != own:
                raise InputError(
                    f"Some labels were computed with {_described(name)} and others with "
                    f"{_described(own)}, so their energies cannot be compared. Fit them apart."
                )
            text = text or known.get("text")
            if known:
                lowest = (int(label.numbers.sum()) - known.get("charge", 0)) % 2
                state = ElectronicState(known.get("charge", 0), known.get("spin", lowest + 1) - 1)
                if states.setdefault(formula, state) != state:
                    raise InputError(
                        f"Some labels of {formula} have {states[formula]}, and others {state}. A "
                        "potential sees neither, so fit them apart."
                    )
        return cls(name, text, states)

    def defaults(self, frames: Sequence[Atoms], settings: CalculationSettings) -> dict[str, Any]:
        """The settings that more labels inherit."""
        name = self.pseudopotentials
        found: dict[str, Any] = {"pseudopotentials": self.text or name}
        if name not in (None, "ccecp", "none") and not self.text:
            found["pseudopotentials"] = None  # known by its digest alone, so the user must give it
        states = {self.states.get(atoms.get_chemical_formula()) for atoms in frames}
        if len(states) == 1 and (state := states.pop()):
            if not any(map(electrons.states_charge, frames)):
                found["charge"] = state.charge
            if all(electrons.given_spin(atoms, settings) is None for atoms in frames):
                found["spin"] = state.spin if settings.charge in (None, state.charge) else None
        return {name: value for name, value in found.items() if value is not None}

    def check_labelling(self, atoms: Atoms, settings: CalculationSettings) -> None:
        """Refuses QMC of other electrons than those of the labels."""
        name = name_of(read_pseudopotentials(settings) or "none")
        if self.pseudopotentials not in (None, name):
            raise InputError(
                f"The potential's labels were computed with {_described(self.pseudopotentials)}, "
                f"and this would use {_described(name)}. Give the labels' --pseudopotentials."
            )
        system = to_system(atoms, settings)
        state = ElectronicState(system.charge, abs(system.spins[0] - system.spins[1]))
        self._check_state(atoms, *state)

    def check_structure(self, atoms: Atoms, settings: CalculationSettings) -> None:
        """Refuses a structure that is said to have another charge or spin than the labels."""
        if not self.states:
            return
        is_stated = settings.charge is not None or electrons.states_charge(atoms)
        charge = electrons.charge_of(atoms, settings) if is_stated else None
        own = self.states.get(atoms.get_chemical_formula())
        if charge is None and own:
            settings = settings.model_copy(update={"charge": own.charge})
        self._check_state(atoms, charge, electrons.given_spin(atoms, settings) if own else None)

    def _check_state(self, atoms: Atoms, charge: int | None, spin: int | None) -> None:
        formula = atoms.get_chemical_formula()
        if own := self.states.get(formula):
            charge = own.charge if charge is None else charge
            asked = ElectronicState(charge, own.spin if spin is None else abs(spin))
            if asked != own:
                raise InputError(f"The potential's labels of {formula} have {own}, not {asked}.")
        elif charge and self.states and not any(each.charge for each in self.states.values()):
            raise InputError(
                f"The potential's labels are neutral, and this {formula} has charge {charge:+d}."
            )

    def to_tree(self) -> Tree:
        states = {formula: np.array(state) for formula, state in self.states.items()}
        return {"pseudopotentials": self.pseudopotentials, "text": self.text, "states": states}

    @classmethod
    def from_tree(cls, tree: Tree) -> "Provenance":
        states = {name: ElectronicState(*map(int, each)) for name, each in tree["states"].items()}
        return cls(tree.get("pseudopotentials"), tree.get("text"), states)


UNKNOWN = Provenance(None, None, {})


def _described(name: str | None) -> str:
    known = {"none": "all electrons", "ccecp": "ccECP"}
    return known.get(str(name), f"the pseudopotentials of a file ({name})")
