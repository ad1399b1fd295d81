"""A fitted potential: its predictions, how far they can be trusted, and its file."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import GPa

from qmcmd.core.allocator import check_memory
from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels.compiler import beside_others
from qmcmd.core.kernels.types import with_precision
from qmcmd.core.lattice import ISOTROPIC, volume
from qmcmd.dynamics.source import Assessment
from qmcmd.errors import InputError
from qmcmd.io import hdf5, migration
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import check_geometry
from qmcmd.io.labels import read_labels
from qmcmd.potential import domain
from qmcmd.potential.domain import OUTSIDE, Domain, Place
from qmcmd.potential.models.basis import HIGHEST_ORDER, Basis
from qmcmd.potential.models.energy import as_row, evaluate, evaluate_committee
from qmcmd.potential.models.expansion import Coefficients, Expansion
from qmcmd.potential.models.graph import Neighbourhood
from qmcmd.potential.models.network import Network
from qmcmd.potential.provenance import UNKNOWN, Provenance

COMMITTEE = 8  # draws from the posterior, whose spread is the weights' part of an error
WARNING_UNCERTAINTY, STOP_UNCERTAINTY = 0.4, 1.2  # see `Assessment.uncertainty`
BYTES_PER_ATOM = 90_000  # with the errors, and a network
CRUSHED = 1.5  # times the labels' highest density


class ModelError(NamedTuple):
    """What the basis cannot express. But for the forces', each is in eV per root of the atoms."""

    energy: float
    forces: float  # eV / Å
    pressure: float  # times the volume
    shear: float  # times the volume


def error_scale(force: float, usual: float) -> float:
    """The factor on the model error of a frame with this rms force: large forces fit worse."""
    return float(np.sqrt((1 + (force / usual) ** 2) / 2))


@dataclasses.dataclass(frozen=True)
class Potential:
    basis: Basis
    weights: np.ndarray  # (size,)
    root: np.ndarray  # (size, size): the weights' covariance is root @ root.T
    model_error: ModelError
    usual_force: float  # the rms component of a usual label, in eV / Å
    domain: Domain
    validation: hdf5.Tree  # see `regression.fit`
    network: Network | None = None
    provenance: Provenance = UNKNOWN
    # For further training: some or all labels, `packed`, with their `misses` from `validate`; and
    # the model of their wave function, if that is not shipped.
    labels: hdf5.Tree | None = None
    wavefunction: hdf5.Tree | None = None

    @property
    def description(self) -> str:
        count, cutoff = len(self.basis.functions), self.basis.cutoff
        text = f"cluster expansion of {count} functions within {cutoff:g} Å"
        return text + " and a message-passing network" * bool(self.network)

    def check_elements(self, present: Iterable[int]) -> None:
        if unknown := set(present) - set(self.basis.elements):
            known, other = (
                ", ".join(chemical_symbols[number] for number in sorted(numbers))
                for numbers in (self.basis.elements, unknown)
            )
            raise InputError(f"The potential knows {known}, and the structure has {other}.")

    def check(self, atoms: Atoms) -> None:
        self.check_elements(atoms.numbers.tolist())
        what = f"The potential on {len(atoms):,} atoms"
        check_memory(BYTES_PER_ATOM * len(atoms), what, "LAMMPS can share it out over nodes.")
        check_geometry(atoms)

    def neighbourhood(self, atoms: Atoms) -> Neighbourhood:
        return Neighbourhood.of(atoms, self.basis.elements, self.basis.cutoff)

    def predict(
        self, atoms: Atoms, around: Neighbourhood | None = None, single: bool = False
    ) -> dict[str, Any]:
        """ASE's results. In `single` precision a force is off by about 1e-6 eV / Å."""
        row = self.row(around or self.neighbourhood(atoms), single)
        return {name: values[0] for name, values in _unpacked(row[None], atoms).items()}

    def row(self, around: Neighbourhood, single: bool) -> np.ndarray:
        """See `models/energy.py`."""
        (coefficients, matrices), parts = self._parameters[single], []
        if self.network:
            with beside_others():  # so that a second core can take the expansion
                parts.append(evaluate(self.network, matrices, around.kinds, around.graph))
        parts.append(evaluate(Expansion(self.basis), coefficients, around.kinds, around.graph))
        return np.sum([as_row(around, part) for part in parts], axis=0)

    def by_atom(self, around: Neighbourhood) -> list[np.ndarray]:
        """Of a part of a cell: energies, forces and dE / d strain, in single precision."""
        coefficients, matrices = self._parameters[True]
        models = [(Expansion(self.basis), coefficients), (self.network, matrices)]
        # One after the other, since each kernel talks to the other ranks.
        parts = [
            [np.asarray(each)[around.rows] for each in evaluate(*model, around.kinds, around.graph)]
            for model in models[: 1 + bool(self.network)]
        ]
        return [np.sum(each, 0, float) for each in zip(*parts, strict=True)]

    def force_uncertainty(self, around: Neighbourhood, forces: np.ndarray) -> np.ndarray:
        """Of a part of a cell; see `Assessment.uncertainty`."""
        members = Expansion(self.basis), self._committee, around.kinds, around.graph
        return self._relative(np.asarray(evaluate_committee(*members)[1])[:, around.rows], forces)

    def _relative(self, draws: np.ndarray, forces: np.ndarray) -> np.ndarray:
        usual = self.usual_force + np.sqrt(np.mean(forces**2, 1))
        return np.sqrt(np.mean(draws**2, (0, 2))) / usual

    def forces(self, atoms: Atoms) -> np.ndarray:
        return self.predict(atoms)["forces"]

    def trained_on(self, labels: Sequence[Place], before: Domain | None = None) -> "Potential":
        """With the domain of these labels, and any that it had `before`."""
        domain = Domain.of(labels, self.forces)
        return dataclasses.replace(self, domain=before.joined(domain) if before else domain)

    def assess(
        self,
        atoms: Atoms,
        around: Neighbourhood | None = None,
        results: dict[str, Any] | None = None,
        is_moving: bool = False,
    ) -> Assessment:
        """The `results` with their errors, and with a warning outside the training domain.

        A frame of a trajectory is held only to its density. The mean of many tells the rest.
        """
        around = around or self.neighbourhood(atoms)
        results = results or self.predict(atoms, around)
        members = Expansion(self.basis), self._committee, around.kinds, around.graph
        draws = _unpacked(as_row(around, evaluate_committee(*members)), atoms)
        factor = error_scale(np.sqrt(np.mean(results["forces"] ** 2)), self.usual_force)
        own, size = ModelError(*factor * np.array(self.model_error)), np.sqrt(len(atoms))
        state = domain.frame_state(atoms, results["forces"])
        floors = {"energy": own.energy * size * self.domain.novelty(state)}
        floors["forces"] = own.forces
        if "stress" in draws:
            draws["pressure"] = -draws["stress"][:, :3].mean(1) / GPa
            results = results | {"pressure": -results["stress"][:3].mean() / GPa}
            scale = size / volume(atoms.cell.array)
            variances = own.shear**2 + ISOTROPIC * (own.pressure**2 + own.shear**2 / 3)
            floors |= {"stress": scale * variances**0.5, "pressure": scale * own.pressure / GPa}
        spreads = {name: np.mean(each**2, 0) for name, each in draws.items()}
        estimates = {n: Estimate(results[n], np.sqrt(spreads[n] + floors[n] ** 2)) for n in floors}
        uncertainty = self._relative(draws["forces"], results["forces"])
        warnings = self._warnings(atoms, uncertainty, None if is_moving else state)
        frame = Frame.of(atoms, estimates=estimates, warnings=warnings)
        is_crushed = 0 < CRUSHED * self.domain.densities[1] < domain.density(atoms)
        is_far = is_crushed or not uncertainty.max() < STOP_UNCERTAINTY
        return Assessment(frame, uncertainty, is_far)

    def members(self) -> list["Potential"]:
        """Potentials that the labels support as well as this one."""
        return [dataclasses.replace(self, weights=self.weights + each) for each in self._draws]

    def _warnings(
        self, atoms: Atoms, uncertainty: np.ndarray, state: np.ndarray | None
    ) -> tuple[str, ...]:
        reasons = []
        if state is not None and np.isfinite(uncertainty).all():
            if atoms.pbc.any() and len(self.domain.states):
                state = domain.at_temperature(
                    state, domain.configurational_temperature(atoms, self.forces)
                )
            reasons = self.domain.departures(atoms, state, is_one_frame=True)
        elif not self.domain.holds_density(atoms):
            reasons = [self.domain.density_departure(domain.density(atoms))]
        if not uncertainty.max() < WARNING_UNCERTAINTY:
            atom = uncertainty.argmax()
            reasons.append(f"the force on atom {atom} is uncertain by {uncertainty[atom]:.0%}")
        return (OUTSIDE.format("; ".join(reasons)),) if reasons else ()

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        return np.random.default_rng(0).standard_normal((COMMITTEE, self.basis.size)) @ self.root.T

    @functools.cached_property
    def _parameters(self) -> list[tuple[Coefficients, Any]]:
        """Of the expansion and the network, in double and in single precision."""
        matrices = self.network and self.network.matrices
        return [
            (Coefficients.of(self.basis, self.weights, 1, each), with_precision(matrices, each))
            for each in ("float64", "float32")
        ]

    @functools.cached_property
    def _committee(self) -> Coefficients:
        return Coefficients.of(self.basis, self._draws, 0, "float32")

    def write(self, path: Path) -> None:
        terms = np.full((len(self.basis.functions), HIGHEST_ORDER, 3), -1, np.int16)
        for row, term in zip(terms, self.basis.functions, strict=True):
            row[: len(term)] = [(ell, *divmod(channel, 2)) for ell, channel in term]
        tree = {
            "elements": np.array(self.basis.elements),
            "cutoff": self.basis.cutoff,
            "terms": terms,
            "weights": self.weights,
            "covariance_root": self.root,
            "misfit": self.model_error._asdict(),
            "usual_force": self.usual_force,
            "domain": self.domain._asdict(),
            "provenance": self.provenance.to_tree(),
            "validation": self.validation,
            "kept_labels": self.labels,
            "wavefunction": self.wavefunction and {"model": self.wavefunction},
        }
        if self.network:
            tree["network"] = self.network.to_tree()
        hdf5.write(path, "potential", tree)

    @classmethod
    def read(cls, path: Path) -> "Potential":
        tree = hdf5.read(path, "potential")
        try:
            terms = (
                tuple((ell, 2 * function + weighted) for ell, function, weighted in row if ell >= 0)
                for row in tree["terms"].tolist()
            )
            basis = Basis(tuple(tree["elements"].tolist()), tree["cutoff"], tuple(terms))
            weights, root = tree["weights"], tree["covariance_root"]
            if (*weights.shape, *root.shape) != (basis.size,) * 3:
                raise ValueError("its weights do not match its basis")
            tree = migration.potential(tree, path)
            known = ModelError(**tree["misfit"]), tree["usual_force"], Domain(**tree["domain"])
            network = Network.of(basis.cutoff, tree["network"]) if "network" in tree else None
            provenance = Provenance.from_tree(tree["provenance"])
            kept = tree.get("kept_labels"), tree.get("wavefunction", {}).get("model")
            found = cls(
                basis, weights, root, *known, tree["validation"], network, provenance, *kept
            )
            return found._with_labels(*tree["labels"]) if "labels" in tree else found
        except (KeyError, TypeError, ValueError) as error:
            raise hdf5.DamagedFileError(f"{path} is not a whole potential ({error}).") from None

    def _with_labels(self, folder: Path, are_all: bool) -> "Potential":
        try:
            labels = read_labels(folder)
        except InputError:
            return self
        found = dataclasses.replace(self, provenance=Provenance.of(labels))
        return found.trained_on(list(map(Place.of, labels))) if are_all else found


def _unpacked(rows: np.ndarray, atoms: Atoms) -> dict[str, np.ndarray]:
    values = {"energy": rows[:, 0], "forces": rows[:, 1:-6].reshape(len(rows), -1, 3)}
    return values | ({"stress": rows[:, -6:] / volume(atoms.cell.array)} if atoms.pbc.any() else {})
