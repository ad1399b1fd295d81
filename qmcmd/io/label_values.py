"""The labels among a frame's keys, told from a model's predictions and from placeholders."""

import re
from collections import Counter
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.io.extxyz import per_atom_properties
from ase.stress import full_3x3_to_voigt_6_stress

from qmcmd.core.estimate import Estimate
from qmcmd.core.neighbours import pairs
from qmcmd.errors import InputError
from qmcmd.io.constraints import free_axes
from qmcmd.io.formats.comment import MISSING
from qmcmd.io.label_keys import Key, label_key, unit_size

KINDS = {"energy": ("energy",), "forces": ("forces",), "stress": ("stress", "virial")}
STEMS = {"forces": ("forces", "force"), "virial": ("virials", "virial")}  # of a weight or a unit
USUAL_UNITS = {"energy": "eV", "forces": "eV/Å", "stress": "eV/Å³", "virial": "eV"}
ATOMIC_UNITS = {"energy": "Ha", "forces": "Ha/bohr", "stress": "Ha/bohr³", "virial": "Ha"}
NO_VIRIAL = 1e6  # GPUMD's mark
UNUSED = re.compile(r"(?!input_).*(grad|sigma|weight)")
RENAME = "To fit a key, name it REF_energy, REF_forces, REF_stress or REF_virial."


class Entries:
    """One frame's values, by any spelling of their names, and its `keys`, the preferred first."""

    def __init__(self, atoms: Atoms) -> None:
        results = atoms.calc.results if atoms.calc else {}
        self.atoms, self._given = atoms, atoms.info | atoms.arrays | results
        self.lowered = {re.sub("[- ]", "_", str(n).lower()): v for n, v in self._given.items()}
        columns = {*atoms.arrays, *per_atom_properties} - atoms.info.keys()
        keys = filter(None, map(label_key, map(str, self._given)))
        # Energies and stresses of single atoms have the same names.
        own = [key for key in keys if (key.text in columns) == (key.kind == "forces")]
        self.keys = sorted(filter(self._is_numeric, own))

    def _is_numeric(self, key: Key) -> bool:
        try:
            self.values(key)
        except InputError:
            if key.is_known and len(key.text) > 1:
                raise
            return False
        return True

    def values(self, key: Key) -> Any:
        return self._shaped(self._given[key.text], key.text, key.kind)

    def errors(self, key: Key) -> Any:
        """The plain error belongs to the plain value, which need not be this one."""
        plain = next((each for each in self.keys if each.text.lower() == key.kind), key)
        names = [f"{key.text.lower()}_error"] + [f"{key.kind}_error"] * self.agree(key, plain)
        name = next((name for name in names if name in self.lowered), "_error")
        return np.abs(self._shaped(self.lowered.get(name, 0.0), name, key.kind))

    def agree(self, first: Key, second: Key) -> bool:
        values = [
            self.values(key) * (-1 / self.volume if key.kind == "virial" else 1)
            for key in (first, second)
        ]
        tolerance = 1e-3 * np.abs(values).max() if first.kind != second.kind else 1e-6
        return np.allclose(values[0], values[1], rtol=0, atol=tolerance + 1e-9, equal_nan=True)

    @property
    def volume(self) -> float:
        return float(self.atoms.cell.volume) or np.nan

    def _shaped(self, value: Any, name: str, kind: str) -> Any:
        shape = {"energy": (), "forces": (len(self.atoms), 3)}.get(kind, (6,))
        try:
            values = np.asarray(np.nan if str(value).strip().lower() in MISSING else value, float)
        except (ValueError, TypeError):
            raise InputError(f"Its `{name}` is {value!r}, not a number.") from None
        if shape == (6,) and values.size == 9:
            values = full_3x3_to_voigt_6_stress(values.reshape(3, 3))
        is_shared = name.endswith("_error") or not np.nan_to_num(values).any()
        if is_shared and values.shape in ((), shape[:1]):  # one for the frame, or for each atom
            values = np.broadcast_to(values.T, shape[::-1]).T
        if values.shape != shape:
            raise InputError(f"Its `{name}` has the shape {values.shape}, not {shape}.")
        return values[()]

    def predictions(self) -> set[str]:
        """Keys that a reference value contradicts; with the forces, all of that affix."""
        beaten = {
            key
            for kinds in KINDS.values()
            for own in [[key for key in self.keys if key.kind in kinds]]
            for key in own
            if key.rank > own[0].rank and not self.agree(key, own[0])
        }
        models = {key.affix for key in beaten if key.kind == "forces"}
        return {key.text for key in self.keys if key in beaten or key.affix in models}

    def stated(self, kind: str, *forms: str) -> list[Any]:
        names = (form.format(stem) for stem in STEMS.get(kind, (kind,)) for form in forms)
        return [self.lowered[name] for name in names if name in self.lowered]

    def why_no_label(self, key: Key) -> str | None:
        values, atoms = self.values(key), self.atoms
        weights = self.stated(key.kind, "config_weight", "weight", "config_{}_weight", "{}_weight")
        if any(np.array_equal(weight, 0) for weight in weights):
            return "whose weight is 0"
        if key.kind == "forces":
            is_blank = not values.any() and not _is_balanced(atoms)
            return "which is all 0, NaN or masked" if is_blank or self.masked(key).all() else None
        if key.kind != "energy" and not atoms.pbc.all():
            return "since the frame is not periodic in all directions"
        if not np.isfinite(values).all():
            return "which is not finite"
        is_marked = key.kind != "energy" and (np.abs(values) == NO_VIRIAL).all()
        is_blank = not values.any() and (key.kind != "energy" or len(atoms) > 2)
        return "which is a placeholder" if is_marked or is_blank else None

    def masked(self, key: Key) -> np.ndarray:
        """(M, 3): by GAP's mask, by NaN, or by a constraint that has set the force to zero."""
        values = self.values(key)
        mask = np.reshape(self.lowered.get("force_mask", False), (-1, 1)).astype(bool)
        return mask | ~np.isfinite(values) | ((values == 0) & ~free_axes(self.atoms))


def _is_balanced(atoms: Atoms) -> bool:
    """Whether symmetry cancels all forces, as it then does those of any pair potential."""
    centres, _, vectors = pairs(atoms, 4.0)
    weights = (1 - np.sum(vectors**2, 0) / 16) ** 2
    return all(np.abs(np.bincount(centres, x * weights, 1)).max() < 1e-3 for x in vectors)


class Reader:
    """Of the frames of one file. It counts what it takes, and what it leaves out."""

    def __init__(self, in_atomic_units: bool) -> None:
        self._units = ATOMIC_UNITS if in_atomic_units else USUAL_UNITS
        self._taken, self._left_out = Counter[tuple[str, str, str]](), Counter[str]()
        self.predictions: set[str] = set()

    def estimates(self, entries: Entries) -> dict[str, Estimate]:
        """In eV and Å. A force that is not known has an infinite error."""
        found, lowered = {}, entries.lowered
        for name in KINDS if entries.atoms.pbc.any() else ("energy", "forces"):
            if key := self._chosen(entries, KINDS[name]):
                found[name] = self._estimate(entries, name, key)
        if "stress" in found and {"pressure", "pressure_error"} <= lowered.keys():
            stated = Estimate(float(lowered["pressure"]), float(lowered["pressure_error"]))
            if np.isclose(-found["stress"].mean[:3].mean() / units.GPa, stated.mean, atol=0.01):
                found["pressure"] = stated
        for name in filter(UNUSED.match, lowered):
            if not any(np.array_equal(lowered[name], usual) for usual in (0, 1)):
                self._left_out[f"`{name}`, which the fit does not use"] += 1
        return found if found.keys() & {"energy", "forces"} else {}

    def _chosen(self, entries: Entries, kinds: tuple[str, ...]) -> Key | None:
        """An unknown affix serves where the frame's energy and forces have no other."""
        own = [key for key in entries.keys if key.kind in kinds]
        affixes = {key.affix for key in entries.keys if key.kind in ("energy", "forces")}
        usable = [
            key
            for key in own
            if key.text not in self.predictions and (key.is_known or affixes == {key.affix})
        ]
        causes = {key: entries.why_no_label(key) for key in usable if key.affix == usable[0].affix}
        labels = [key for key, cause in causes.items() if not cause]
        chosen = next(iter(labels), None)
        if "qmcmd_format_version" not in entries.lowered:  # as in GPUMD, the virial decides
            virials = (key for key in labels if key.kind == "virial")
            chosen = next((key for key in virials if not entries.agree(key, labels[0])), chosen)
        for key in own:
            if not (chosen and entries.agree(key, chosen)):
                cause = f"since `{chosen.text}` is taken" if chosen else "which may be a model's"
                self._left_out[f"`{key.text}`, {causes.get(key) or cause}"] += 1
        return chosen

    def _estimate(self, entries: Entries, name: str, key: Key) -> Estimate:
        values, errors = entries.values(key), entries.errors(key)
        if not np.isfinite(errors + 0 * np.nan_to_num(values))[np.isfinite(values)].all():
            raise InputError(f"The error of its `{key.text}` is not finite.")
        if name == "forces" and (masked := entries.masked(key)).any():
            self._left_out[f"`{key.text}` of atoms that are masked, NaN, or fixed and 0"] += 1
            values, errors = np.where(masked, 0, values), np.where(masked, np.inf, errors)
        stated = entries.stated(key.kind, "{}_unit", "{}_units")
        stated += entries.stated("energy", "{}_unit", "{}_units") * (key.kind == "virial")
        unit = str(next(iter(stated), self._units[key.kind]))
        self._taken[name, key.text, unit] += 1
        size = unit_size(key.kind, unit) * (-1 / entries.volume if key.kind == "virial" else 1)
        return Estimate(values * size, errors * abs(size))

    def account(self) -> list[str]:
        lines = []
        for name in KINDS if self._taken else ():
            taken = ((key, unit, n) for (kind, key, unit), n in self._taken.items() if kind == name)
            parts = (f"{count} from `{key}` in {unit}" for key, unit, count in taken)
            lines.append(f"{name}: {', '.join(parts) or 'none'}")
        for what, count in sorted(self._left_out.items()):
            lines.append(f"Left out of {count} frame{'s' * (count > 1)}: {what}.")
        is_lacking = {"energy", "forces"} - {kind for kind, *_ in self._taken}
        return lines + [RENAME] * bool(is_lacking)
