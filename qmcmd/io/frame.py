"""One geometry with its results, in ASE's units: eV, Å, and GPa for the pressure."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian

from qmcmd.core.estimate import Estimate
from qmcmd.core.units import FACTORS, OF_DMC
from qmcmd.io import size_correction
from qmcmd.io.constraints import free_axes
from qmcmd.io.hdf5 import Tree
from qmcmd.io.label_keys import is_result, set_aside

ASE_PROPERTIES = "energy", "forces", "stress"
EXTXYZ_VERSION = 1


class FrameCalculator(SinglePointCalculator):
    """Stored results, with the `errors` and `force_covariance` of a `QMCCalculator`."""

    def __init__(self, atoms: Atoms, frame: "Frame") -> None:
        super().__init__(atoms, **frame.results)
        self.errors, self.force_covariance = frame.errors, frame.noise


@dataclass(frozen=True)
class Frame:
    numbers: np.ndarray
    positions: np.ndarray
    masses: np.ndarray
    momenta: np.ndarray
    cell: np.ndarray | None = None
    estimates: dict[str, Estimate] = dataclasses.field(default_factory=dict)  # keys of FACTORS
    force_covariance: np.ndarray | None = None  # of the noise; a potential has none
    samples: int = 0
    optimization: Tree = dataclasses.field(default_factory=dict)  # energies, variances by step
    observables: Tree | None = None  # further means and errors, by name, in atomic units
    size_correction: Tree | None = None  # what the estimates include, with `bulk`
    projection: Tree | None = None  # with `dmc`: its correction against time and time step
    warnings: tuple[str, ...] = ()
    failure: str | None = None  # why there are no estimates
    free: np.ndarray | None = None  # (M, 3): false where a constraint holds an atom
    electrons: Tree | None = None  # `pseudopotentials`; `charge` and 2 S + 1 as `spin`, if unusual
    partners: np.ndarray | None = None  # (M,); see `dynamics/tracking.py`
    method: dict[str, str] | None = None  # of QMC, in words
    # Of a path integral, whose frame has the centroids and the beads' mean results:
    bead_offsets: np.ndarray | None = None  # (P, M, 3) from the centroids
    bead_momenta: np.ndarray | None = None  # (P, M, 3) less their mean
    bead_forces: np.ndarray | None = None  # (P, M, 3)
    bead_values: np.ndarray | None = None  # (P, 2): energy and pressure

    @classmethod
    def of(cls, atoms: Atoms, **fields: Any) -> "Frame":
        cell = atoms.cell.array.copy() if atoms.pbc.any() else None
        arrays = atoms.get_atomic_numbers(), atoms.get_positions(), atoms.get_masses()
        free = free_axes(atoms) if atoms.constraints else None
        return cls(*arrays, atoms.get_momenta(), cell, free=free, **fields)

    @property
    def noise(self) -> np.ndarray | float:
        """The `force_covariance` as a calculator states it, where 0 says that there is none."""
        return 0.0 if self.force_covariance is None else self.force_covariance

    @property
    def optimization_steps(self) -> int:
        return len(self.optimization.get("energies", ()))

    @property
    def rms_force(self) -> Estimate:
        """The root-mean-square component, with the noise in it."""
        forces = self.estimates["forces"].mean.ravel()
        size = np.sqrt(np.mean(forces**2))
        gradient = forces / (forces.size * size + 1e-300)
        if self.force_covariance is None:
            return Estimate(size, np.linalg.norm(gradient * self.estimates["forces"].error.ravel()))
        return Estimate(size, np.sqrt(gradient @ self.force_covariance @ gradient))

    @property
    def results(self) -> dict[str, Any]:
        results = self._part("mean")
        return results | ({"free_energy": results["energy"]} if "energy" in results else {})

    @property
    def errors(self) -> dict[str, Any]:
        return self._part("error")

    def _part(self, part: str) -> dict[str, Any]:
        values = {n: getattr(e, part) for n, e in self.estimates.items() if n in ASE_PROPERTIES}
        return {n: np.array(v) if np.ndim(v) else float(v) for n, v in values.items()}

    def load_into(self, atoms: Atoms) -> None:
        """Put `atoms`, which keep their constraints, where this frame was."""
        if self.cell is not None:
            atoms.set_cell(self.cell, apply_constraint=False)
        atoms.set_positions(self.positions, apply_constraint=False)
        atoms.set_momenta(self.momenta, apply_constraint=False)
        atoms.calc = FrameCalculator(atoms, self)

    def bead(self, index: int = 0) -> "Frame":
        """One bead as a frame at rest, without errors. A classical frame is its own."""
        if self.bead_offsets is None or self.bead_forces is None or self.bead_values is None:
            return self
        values = dict(zip(("energy", "pressure"), self.bead_values[index], strict=True))
        values["forces"] = self.bead_forces[index].astype(float)
        estimates = {n: Estimate(v, 0 * v) for n, v in values.items() if n in self.estimates}
        positions = self.positions + self.bead_offsets[index]
        known: Tree = {"free": self.free, "electrons": self.electrons}
        return Frame(
            self.numbers, positions, self.masses, 0 * positions, self.cell, estimates, **known
        )

    def bare_atoms(self) -> Atoms:
        return Atoms(self.numbers, self.positions, cell=self.cell, pbc=self.cell is not None)

    def to_atoms(self) -> Atoms:
        """With the results on a calculator, and the errors in `info` and `arrays`."""
        atoms = self.bare_atoms()
        if not np.array_equal(self.masses, atoms.get_masses()):
            atoms.set_masses(self.masses)
        if self.free is not None:
            held = ~self.free
            by_axis = [FixCartesian(i, held[i]) for i in np.flatnonzero(held.any(1))]
            is_whole = np.array_equal(held.any(1), held.all(1))
            atoms.set_constraint(FixAtoms(mask=held.all(1)) if is_whole else by_axis)
        atoms.info |= {n: v for n, v in (self.electrons or {}).items() if n != "text"}
        self.load_into(atoms)
        for name, (mean, error) in self.estimates.items():
            (atoms.arrays if name == "forces" else atoms.info)[f"{name}_error"] = error
            if name not in ASE_PROPERTIES:
                atoms.info[name] = mean
        for key, value in size_correction.flattened(self.size_correction or {}):
            (atoms.arrays if np.ndim(value) == 2 else atoms.info)[key] = value
        atoms.info |= {"samples": self.samples, "qmcmd_format_version": EXTXYZ_VERSION}
        return atoms

    def to_label(self, index: int, given: Any = None) -> Atoms:
        """NequIP reads the calculator's results, and MACE the keys that start with REF_.

        The keys of the `given` atoms are kept. Earlier results, and keys that the label has too,
        get `input_` in front.
        """
        atoms, results = self.to_atoms(), self.results
        atoms.arrays["REF_forces"] = results["forces"]
        atoms.info |= {f"REF_{n}": results[n] for n in ("energy", "stress") if n in results}
        atoms.info["frame"] = index
        for ours, theirs in (
            ((atoms.info, given.info), (atoms.arrays, given.arrays)) if given else ()
        ):
            for key in sorted(theirs, key=lambda key: not key.startswith("input_")):
                is_taken = key in ours and not np.array_equal(ours[key], theirs[key])
                if key in ("positions", "numbers", "momenta", "masses"):
                    continue
                if is_taken or is_result(key):
                    set_aside(ours, key, theirs[key])
                else:
                    ours[key] = theirs[key]
        return atoms

    def to_json(self) -> dict[str, Any]:
        record: dict[str, Any] = {}
        for name in (n for n in FACTORS if n in self.estimates or n not in OF_DMC):
            mean, error = self.estimates.get(name, (None, None))
            record |= {name: np.asarray(mean).tolist(), f"{name}_error": np.asarray(error).tolist()}
        for name in "observables", "size_correction", "projection", "method":
            record |= {name: _plain(tree)} if (tree := getattr(self, name)) else {}
        return record | {
            "samples": self.samples,
            "optimization_steps": self.optimization_steps,
            "positions": self.positions.tolist(),
            "cell": None if self.cell is None else self.cell.tolist(),
            "warnings": list(self.warnings),
            "failure": self.failure,
        }

    def to_tree(self) -> Tree:
        tree = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        tree |= with_errors(tree.pop("estimates"))
        return tree | {"warnings": "\n".join(self.warnings) or None}

    @classmethod
    def from_tree(cls, tree: Tree) -> "Frame":
        fields = dict(tree)
        fields["estimates"] = {
            name: Estimate(fields.pop(name), fields.pop(f"{name}_error"))
            for name in FACTORS
            if name in tree
        }
        fields["warnings"] = tuple(tree.get("warnings", "").splitlines())
        return cls(**fields)

    def __str__(self) -> str:
        if self.failure is not None:
            return f"failed: {self.failure}"
        parts = [f"energy {self.estimates['energy']} eV", f"rms force {self.rms_force} eV/Å"]
        if "pressure" in self.estimates:
            parts.append(f"pressure {self.estimates['pressure']} GPa")
        return ", ".join(parts) + "".join(f"; {text}" for text in self.dmc_lines())

    def dmc_lines(self) -> list[str]:
        found = [
            (n, unit) for n, unit in zip(OF_DMC, ("eV", "GPa"), strict=True) if n in self.estimates
        ]
        return [f"DMC {OF_DMC[name]} {self.estimates[name]} {unit}" for name, unit in found]


def with_errors(estimates: dict[str, Estimate]) -> Tree:
    errors = {f"{name}_error": each.error for name, each in estimates.items()}
    return {name: each.mean for name, each in estimates.items()} | errors


def _plain(tree: Tree) -> Tree:
    return {
        n: _plain(v) if isinstance(v, dict) else np.asarray(v).tolist() for n, v in tree.items()
    }
