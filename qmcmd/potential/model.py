"""A fitted potential: its predictions, how far they can be trusted, and its file."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import GPa

from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import ISOTROPIC, volume
from qmcmd.errors import InputError
from qmcmd.potential import evaluation
from qmcmd.potential.basis import HIGHEST_ORDER, Basis
from qmcmd.potential.graph import Surroundings
from qmcmd.potential.neighbours import check_geometry
from qmcmd.potential.network import Network
from qmcmd.storage import hdf5
from qmcmd.storage.frame import Frame

COMMITTEE = 8  # draws from the posterior, whose spread is the weights' part of an error
DOUBTFUL, LOST = 0.4, 1.2  # see `Assessment.doubt`
DENSITY_MARGIN, CRUSHED = 1.1, 1.5  # the forces' doubt is blind to an even compression


class Misfit(NamedTuple):
    """What the terms cannot express. But for the forces', each is in eV per root of the atoms."""

    energy: float
    forces: float  # eV / Å
    pressure: float  # times the volume
    shear: float  # times the volume


class Ground(NamedTuple):
    """What the labels cover."""

    force: float  # the rms component of a usual frame, in eV / Å
    lowest_density: float  # atoms / Å^3; 0 for a molecule
    highest_density: float

    def roughness(self, force: float) -> float:
        """The factor on the misfits of a frame with this rms force. A violent one fits worse."""
        return float(np.sqrt((1 + (force / self.force) ** 2) / 2))


class Assessment(NamedTuple):
    frame: Frame
    # For each atom: the spread of its force, over that force plus the labels' usual one.
    doubt: np.ndarray
    is_lost: bool


@dataclasses.dataclass(frozen=True)
class Potential:
    basis: Basis
    weights: np.ndarray  # (size,)
    root: np.ndarray  # (size, size): the weights' covariance is root @ root.T
    misfit: Misfit
    ground: Ground
    validation: hdf5.Tree  # see `regression.fit`
    network: Network | None = None  # a fit leaves it as it is

    def check(self, atoms: Atoms) -> None:
        if unknown := set(atoms.numbers.tolist()) - set(self.basis.elements):
            known, other = (
                ", ".join(chemical_symbols[number] for number in sorted(numbers))
                for numbers in (self.basis.elements, unknown)
            )
            raise InputError(f"The potential knows {known}, and the structure has {other}.")
        check_geometry(atoms)

    def predict(
        self, atoms: Atoms, around: Surroundings | None = None, single: bool = False
    ) -> dict[str, Any]:
        """ASE's results. In `single` precision a force is off by about 1e-6 eV / Å."""
        around = around or evaluation.surroundings(self.basis, atoms)
        row = evaluation.whole(self.basis, around, self._tables[single], self.network)
        return {name: values[0] for name, values in _unpacked(row[None], atoms).items()}

    def assess(
        self,
        atoms: Atoms,
        around: Surroundings | None = None,
        results: dict[str, Any] | None = None,
    ) -> Assessment:
        """The `results` with their errors, and with a warning if they are off the known ground."""
        around = around or evaluation.surroundings(self.basis, atoms)
        results = results or self.predict(atoms, around)
        draws = _unpacked(evaluation.predicted(self.basis, around, self._committee, 0.0), atoms)
        roughness = self.ground.roughness(np.sqrt(np.mean(results["forces"] ** 2)))
        misfit, size = Misfit(*roughness * np.array(self.misfit)), np.sqrt(len(atoms))
        floors = {"energy": misfit.energy * size, "forces": misfit.forces}
        if "stress" in draws:
            draws["pressure"] = -draws["stress"][:, :3].mean(1) / GPa
            results = results | {"pressure": -results["stress"][:3].mean() / GPa}
            scale = size / volume(atoms.cell.array)
            variances = misfit.shear**2 + ISOTROPIC * (misfit.pressure**2 + misfit.shear**2 / 3)
            floors |= {"stress": scale * variances**0.5, "pressure": scale * misfit.pressure / GPa}
        spreads = {name: np.mean(each**2, 0) for name, each in draws.items()}
        estimates = {n: Estimate(results[n], np.sqrt(spreads[n] + floors[n] ** 2)) for n in floors}
        usual = self.ground.force + np.sqrt(np.mean(results["forces"] ** 2, 1))
        doubt = np.sqrt(spreads["forces"].mean(1)) / usual
        frame = Frame.of(atoms, estimates=estimates, warnings=self._warnings(atoms, doubt))
        is_crushed = 0 < CRUSHED * self.ground.highest_density < density(atoms)
        return Assessment(frame, doubt, is_crushed or not doubt.max() < LOST)

    def members(self) -> list["Potential"]:
        """Potentials that the labels support as well as this one."""
        return [dataclasses.replace(self, weights=self.weights + each) for each in self._draws]

    def _warnings(self, atoms: Atoms, doubt: np.ndarray) -> tuple[str, ...]:
        reasons, (_, lowest, highest) = [], self.ground
        if not lowest / DENSITY_MARGIN <= density(atoms) <= highest * DENSITY_MARGIN:
            reasons.append(
                f"the density is {density(atoms):.3g} atoms/Å³, and its labels have {lowest:.3g} "
                f"to {highest:.3g}"
            )
        if not doubt.max() < DOUBTFUL:
            reasons.append(f"the force on atom {doubt.argmax()} is unsure by {doubt.max():.0%}")
        text = f"This is off the ground that the potential knows: {'; '.join(reasons)}."
        return (text,) if reasons else ()

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        return np.random.default_rng(0).standard_normal((COMMITTEE, self.basis.size)) @ self.root.T

    @functools.cached_property
    def _tables(self) -> list[evaluation.Tables]:
        precisions = np.float64, np.float32
        return [evaluation.tables_of(self.basis, self.weights[None], each) for each in precisions]

    @functools.cached_property
    def _committee(self) -> evaluation.Tables:
        return evaluation.tables_of(self.basis, self._draws, np.float32)

    def write(self, path: Path) -> None:
        terms = np.full((len(self.basis.terms), HIGHEST_ORDER, 3), -1, np.int16)
        for row, term in zip(terms, self.basis.terms, strict=True):
            row[: len(term)] = [(ell, *divmod(channel, 2)) for ell, channel in term]
        tree = {
            "elements": np.array(self.basis.elements),
            "cutoff": self.basis.cutoff,
            "terms": terms,
            "weights": self.weights,
            "covariance_root": self.root,
            "misfit": self.misfit._asdict(),
            "ground": self.ground._asdict(),
            "validation": self.validation,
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
                raise ValueError("its weights do not match its terms")
            misfit, ground = Misfit(**tree["misfit"]), Ground(**tree["ground"])
            network = Network.of(basis.cutoff, tree["network"]) if "network" in tree else None
            return cls(basis, weights, root, misfit, ground, tree["validation"], network)
        except (KeyError, TypeError, ValueError) as error:
            raise hdf5.DamagedFileError(f"{path} is not a whole potential ({error}).") from None


def density(atoms: Atoms) -> float:
    return len(atoms) / volume(atoms.cell.array) if atoms.pbc.any() else 0.0


def _unpacked(rows: np.ndarray, atoms: Atoms) -> dict[str, np.ndarray]:
    values = {"energy": rows[:, 0], "forces": rows[:, 1:-6].reshape(len(rows), -1, 3)}
    return values | ({"stress": rows[:, -6:] / volume(atoms.cell.array)} if atoms.pbc.any() else {})
