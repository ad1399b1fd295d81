"""Labels that contradict each other: a wrong sign or unit, or two zeros of energy.

Forces fix differences of energy, and both fix the stress. So a fit to some labels predicts the
others, y, as x with a covariance C, and generalised least squares finds the factor c in

    y = c x + offsets + noise,      cov(noise) = s^2 (widths^2 + rho C)

A likelihood-ratio test compares c with 1. s and rho are fitted too, so a poor model alone does not
look like a contradiction.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ase import units
from scipy.spatial import KDTree

from qmcmd.errors import InputError
from qmcmd.potential.domain import BOND, DENSITY, ELEMENTS, ORDER
from qmcmd.potential.model import Potential, error_scale
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.training import regression
from qmcmd.potential.training.constants import constants
from qmcmd.potential.training.likelihood import Likelihood
from qmcmd.potential.training.prior import Normal, Prior
from qmcmd.potential.training.repeats import SAME_ZERO
from qmcmd.potential.training.rows import ENERGY, FORCES, PRESSURE, SHEAR, Rows
from qmcmd.potential.training.validation import prior_errors

SIGNIFICANT = 25  # twice the log likelihood ratio: five standard deviations
# Bohr for Å is 1.89, and its cube for a stress. One phase's forces tell those of another poorly.
WRONG_FACTORS = {"forces": 10, "energies": 1.7, "stresses": 5}
# In eV per atom. Forces say little of the energy between unlike phases, but none binds by more.
OFFSET_IF_ALIKE, OFFSET_IF_UNLIKE = SAME_ZERO, 10.0
ALIKE = {DENSITY: 0.15, BOND: 0.1, ORDER: 0.08, ELEMENTS: 0.1}  # see `frame_state`
SHARED = 3  # directions of the weights that are best known, which all frames share
STRESS = PRESSURE, SHEAR
HARTREE, BOHR = units.Hartree, units.Bohr
CAUSES = {
    "forces": {
        "Some are gradients, or have the other sign": -1,
        "They are in Ha/bohr": BOHR / HARTREE,
        "The others are in Ha/bohr": HARTREE / BOHR,
    },
    "energies": {
        "The forces are gradients, and need the other sign": -1,
        "The energies are in Ha": 1 / HARTREE,
        "The energies are in Ry": 2 / HARTREE,
        "The energies are in kcal/mol": units.mol / units.kcal,
        "The forces are in Ha/bohr": HARTREE / BOHR,
        "The forces are gradients in Ha/bohr": -HARTREE / BOHR,
    },
    "stresses": {
        "They have the other sign: compression must be negative": -1,
        **{f"They are in {n}": size / units.GPa for n, size in (("GPa", 1), ("kbar", 10))},
        **{
            f"They are in {name}, and have the other sign": -size / units.GPa
            for name, size in (("GPa", 1), ("kbar", 10))
        },
    },
}
CONVENTIONS = (
    "qmcmd takes total energies in eV, forces in eV/Å, and ASE's stress in eV/Å³, or the virial, "
    "-volume x stress, in eV."
)


class Origin(NamedTuple):
    path: str
    index_in_file: int

    def __str__(self) -> str:
        return f"{self.path}, frame {self.index_in_file}"


class Prediction(NamedTuple):
    """Rows of labels, each over its width."""

    labels: np.ndarray  # (n,) y
    mean: np.ndarray  # (n,) x
    root: np.ndarray  # (n, size), of C
    counts: np.ndarray  # (n, elements): what each element's constant adds, or a pressure
    frames: np.ndarray  # (n,)

    def of(self, group: np.ndarray) -> "Prediction":
        return Prediction(*(part[group[self.frames]] for part in self))


def check(basis: Basis, labels: Sequence[Rows], origins: Sequence[Origin]) -> None:
    """Raise InputError with the cause of a contradiction."""
    # A lone atom tells nothing. Without the repulsive core, a fit is linear in its labels.
    chosen = [index for index, rows in enumerate(labels) if rows.density or rows.atoms > 1]
    if len(chosen) > 1:
        whole = [labels[index]._replace(values=labels[index].whole) for index in chosen]
        for text in _Examination(basis, whole, [origins[i] for i in chosen]).contradictions():
            raise InputError(text)


def check_start(start: Potential, labels: Sequence[Rows]) -> None:
    """Raise InputError if the labels have the potential's forces, and another zero of energy."""
    offsets, spreads = [], []
    for rows in labels:
        missed = rows.values - rows.matrix @ start.weights
        if rows.rms_force(missed) <= rows.rms_force(rows.whole) / 2 > 0:
            offsets += list(missed[rows.kinds == ENERGY] * rows.units[ENERGY])
            unknown = rows.matrix[rows.kinds == ENERGY] @ start.root  # as at a new composition
            spreads += list(np.linalg.norm(unknown, axis=1) * rows.units[ENERGY])
    if offsets and np.min(np.abs(offsets) - 3 * np.array(spreads)) > 1 + np.ptp(offsets):
        raise InputError(
            f"The labels' energies lie {np.mean(offsets):+.3g} eV per atom from the potential's, "
            "so they have another zero of energy. Shift them, or fit without --potential."
        )


class _Examination:
    def __init__(self, basis: Basis, labels: list[Rows], origins: list[Origin]) -> None:
        self._basis, self._origins, self._force = basis, origins, regression.usual_force(labels)
        self._prior, centre = Prior.of(basis, self._force), constants(basis, labels)
        self._labels = [
            rows._replace(
                values=rows.whole - rows.matrix @ centre,
                error_scale=error_scale(rows.rms_force(rows.whole), self._force),
            )
            for rows in labels
        ]
        self._all, paths = np.ones(len(labels), bool), np.array([each.path for each in origins])
        self._files = [paths == path for path in dict.fromkeys(paths)] * (len(set(paths)) > 1)
        self._sigma = prior_errors(0.15 * self._force, self._force)
        self._has_forces = any(FORCES in rows.kinds for rows in labels)
        for _ in range(2 * self._has_forces):
            weights, _ = self._fit(self._all, FORCES)
            own = (rows for rows in self._labels if FORCES in rows.kinds)
            errors = [rows.rms_force(rows.values - rows.matrix @ weights) for rows in own]
            error = max(float(np.median(errors)), 0.01 * self._force)
            self._sigma = prior_errors(error, self._force)
            self._sigma[FORCES] = error

    def contradictions(self) -> Iterator[str]:
        if self._has_forces:
            posterior = self._fit(self._all, FORCES)
            for group in [*self._files, self._opposed()]:
                if group.any():
                    forces = self._predict(self._fit(~group, FORCES), FORCES)
                    yield from self._factor("forces", forces, [group], "the other forces")
            energies = self._predict(posterior, ENERGY)
            yield from self._factor("energies", energies, [self._all, *self._files], "the forces")
            for group in [*self._files, *self._apart(energies)]:
                yield from self._two_zeros(energies, group)
        stresses = self._predict(self._fit(self._all, FORCES, ENERGY), *STRESS)
        groups = [self._all, *self._files, *self._scaled(stresses)]
        yield from self._factor("stresses", stresses, groups, "the forces and energies")

    def _fit(self, group: np.ndarray, *kinds: int) -> tuple[np.ndarray, np.ndarray]:
        chosen = [self._labels[index].only(*kinds) for index in np.flatnonzero(group)]
        normal = Normal.of(chosen, self._sigma)
        return normal.posterior(self._prior.best_root(normal))

    def _predict(self, posterior: tuple[np.ndarray, np.ndarray], *kinds: int) -> Prediction:
        parts = []
        for index, rows in enumerate(rows.only(*kinds) for rows in self._labels):
            widths = rows.widths(self._sigma)
            matrix = rows.matrix / widths[:, None]
            counts = matrix[:, :: 1 + len(self._basis.functions)]
            if PRESSURE in kinds:  # which a poor model misses by a constant
                counts = ((rows.kinds == PRESSURE) / rows.units[PRESSURE] / widths)[:, None]
            found = (matrix @ each for each in posterior)
            parts.append((rows.values / widths, *found, counts, np.full(len(widths), index)))
        return Prediction(*map(np.concatenate, zip(*parts, strict=True)))

    def _factor(
        self, name: str, everything: Prediction, groups: list[np.ndarray], source: str
    ) -> Iterator[str]:
        limit = WRONG_FACTORS[name]
        for group in groups:
            y, x, root, counts, _ = everything.of(group)
            if (likelihood := Likelihood(root, counts)).freedom < 3 or not x.any():
                continue
            floor = min(abs(likelihood.best(y, 0, x).coefficient), 1)
            best, factor, _ = likelihood.best(y, floor, x)
            ratio = min(likelihood.best(y - x, 1), likelihood.best(y, floor)).deviance - best
            is_known = x @ x > 9 * np.sum(root**2) and (x @ y) ** 2 > (x @ x) * (y @ y) / 2
            is_clear = name != "forces" or is_known
            if is_clear and ratio > SIGNIFICANT and not 1 / limit < factor < limit:
                causes = (text for text, c in CAUSES[name].items() if abs(factor / c - 1) < 0.2)
                cause = next(causes, "Some label has another unit or sign")
                yield (
                    f"The {name} of {self._named(group)} contradict {source}: they vary "
                    f"{factor:.3g} times as much as those imply. {cause}. {CONVENTIONS}"
                )

    def _two_zeros(self, energies: Prediction, group: np.ndarray) -> Iterator[str]:
        y, x, root, counts, frames = energies
        inside, likelihood, atoms = group[frames], Likelihood(root, counts), counts.sum(1)
        if likelihood.freedom < 3 or inside.all() or not inside.any():
            return
        best, offset, rho = likelihood.best(y - x, 1, atoms * inside)
        missed = likelihood.left_out(y - x - offset * atoms * inside, rho) / atoms
        spread = max(np.median(np.abs(missed[part])) for part in (inside, ~inside))
        least = OFFSET_IF_ALIKE if self._are_alike(group) else OFFSET_IF_UNLIKE
        ratio = likelihood.best(y - x, 1).deviance - best
        if ratio > SIGNIFICANT and abs(offset) > max(least, 10 * spread):
            yield (
                f"The labels have two zeros of energy: those of {self._named(group)} lie "
                f"{offset:+.3g} eV per atom from where the forces and the other energies put them. "
                "Shift one set, or leave its energies out."
            )

    def _opposed(self) -> np.ndarray:
        """The frames that pull the weights against most others, by spectral bisection."""
        forces = [rows.only(FORCES) for rows in self._labels]
        normal = Normal.of(forces, self._sigma)
        prior = self._prior.best_root(normal)
        sizes, axes = np.linalg.eigh(prior.T @ normal.gram @ prior)
        root = prior @ axes[:, -SHARED:] / np.sqrt(1 + sizes[-SHARED:])
        pulls = np.array([Normal.target_of(rows, self._sigma) @ root for rows in forces])
        pulls /= np.linalg.norm(pulls, axis=1, keepdims=True) + 1e-100
        signs = np.linalg.svd(pulls, full_matrices=False)[0][:, 0]
        return signs * np.sign(np.sign(signs).sum() + 0.5) < -1e-9

    def _apart(self, energies: Prediction) -> Iterator[np.ndarray]:
        """Two clusters of residuals, by Otsu's threshold: of the forces' fit, and of the others."""
        y, x, root, counts, frames = energies
        if (likelihood := Likelihood(root, counts)).freedom < 3:
            return
        for rho in 0, likelihood.best(y - x, 1).rho:
            missed = likelihood.left_out(y - x, rho) / counts.sum(1)
            order, sizes = np.argsort(missed), np.arange(2, len(y) - 1)  # one frame is an outlier
            sums = np.cumsum(missed[order] - missed.mean())[sizes - 1]
            cut = sizes[np.argmax(sums**2 / sizes / (len(y) - sizes))]
            yield np.isin(range(len(self._all)), frames[min(order[cut:], order[:cut], key=len)])

    def _scaled(self, stresses: Prediction) -> list[np.ndarray]:
        """Frames whose stress is well predicted but for a factor: negative, large, or small."""
        y, x, root, _, frames = stresses
        xy, xx, yy, variances = (
            np.bincount(frames, each, len(self._all)) + 1e-100
            for each in (x * y, x * x, y * y, 1 + np.sum(root**2, 1))
        )
        is_clear, factors = (xy**2 > 0.9 * xx * yy) & (xx > 9 * variances), xy / xx
        return [is_clear & far for far in (factors < 0, abs(factors) > 5, abs(factors) < 0.2)]

    def _are_alike(self, group: np.ndarray) -> bool:
        """Whether one of its frames is much like one of the others."""
        places = [rows.place for rows in self._labels]
        states = np.array([place.state[list(ALIKE)] for place in places]) / list(ALIKE.values())
        # Molecules are told by their formula.
        formulas = [place.atoms.get_chemical_formula() for place in places]
        kinds = np.unique(formulas, return_inverse=True)[1]
        is_cell = np.array([[place.is_condensed] for place in places])
        states = np.where(is_cell, states, 1e3 + 2 * kinds[:, None])
        if group.all() or not group.any():
            return False
        return bool(KDTree(states[~group]).query(states[group], p=np.inf)[0].min() < 1)

    def _named(self, group: np.ndarray) -> str:
        members = [self._origins[index] for index in np.flatnonzero(group)]
        paths = list(dict.fromkeys(each.path for each in members))
        if len(members) == sum(each.path in paths for each in self._origins):
            return " and ".join(paths) if len(paths) < 3 else "all the files"
        listed = ", ".join(str(each.index_in_file) for each in members[:8] if each.path == paths[0])
        return f"{len(members)} frames ({paths[0]}: {listed}{', ...' * (len(members) > 8)})"
