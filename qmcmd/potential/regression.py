"""Bayesian linear regression, in which a label's variance is its own noise plus the misfit.

The prior's widths maximise the evidence (MacKay, Neural Comput. 4, 415). They fall off with a
term's degree, so terms that the labels cannot fix stay small, and stay in the error bars.

What is left of a cell's size error falls as 1 / atoms. So where the cells differ in size, each term
has a second weight for that error, and the potential is that of the largest cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from ase import Atoms

from qmcmd.inputs.atoms import bond_radii
from qmcmd.potential.basis import HIGHEST_ORDER, Basis, degree
from qmcmd.potential.model import Ground, Misfit, Potential, density
from qmcmd.potential.rows import ENERGY, FORCES, Rows
from qmcmd.potential.validation import validate

ROUNDS = 7  # of weights, then misfits
FAR_OFF = 3  # widths; a row past that is widened, so that it cannot bend the fit
NEIGHBOURS = 48  # within the default cutoff
LONGEST_CUTOFF, LONGEST_IN_BONDS = 6.0, 4.5  # Å, and bond lengths
CONSTANT_WIDTH = 10.0  # eV
# The misfits that go with one of 1 eV / Å in the forces. They count only while labels are few.
USUAL_MISFITS = np.array([0.12, 1.0, 0.4, 0.3])
MISFIT_LEEWAY = np.array([1, 2, 1, 1])  # of their logarithms
SMALLEST_FORCE = 0.05  # eV / Å
SMALL_CELL = 32  # atoms, whose size error the second weights are


class Normal(NamedTuple):
    """The normal equations, gram @ weights = target."""

    gram: np.ndarray
    target: np.ndarray

    @classmethod
    def of(cls, labels: Sequence[Rows], misfit: np.ndarray) -> "Normal":
        gram, target = 0.0, 0.0
        for rows in labels:
            width = rows.widths(misfit)
            scaled = rows.matrix / width[:, None]
            gram, target = gram + scaled.T @ scaled, target + rows.values / width @ scaled
        return cls(np.asarray(gram), np.asarray(target))

    def posterior(self, prior_root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and a root of the covariance, for a prior of mean zero."""
        precision = np.eye(len(prior_root)) + prior_root.T @ self.gram @ prior_root
        factor = np.linalg.cholesky(precision)
        root = scipy.linalg.solve_triangular(factor, prior_root.T, lower=True).T
        return root @ (self.target @ root), root


def basis_for(structures: Sequence[Atoms], cutoff: float | None, size: int) -> Basis:
    numbers = np.concatenate([atoms.numbers for atoms in structures])
    if cutoff is None:
        mean = np.mean([density(atoms) for atoms in structures]) + 1e-9
        longest = min(LONGEST_CUTOFF, LONGEST_IN_BONDS * 2 * bond_radii(numbers).max())
        cutoff = round(float(min(np.cbrt(3 * NEIGHBOURS / (4 * np.pi * mean)), longest)), 2)
    return Basis.of(tuple(np.unique(numbers).tolist()), cutoff, size)


def fit(basis: Basis, labels: Sequence[Rows], start: Potential | None = None) -> Potential:
    """With a `start`, its posterior is the prior, so what it has learned is kept."""
    ground = ground_of(labels, start)
    centre = _constants(basis, labels) if start is None else start.weights
    labels = [rows._replace(values=rows.values - rows.matrix @ centre) for rows in labels]
    labels = _with_roughness(labels if start else _with_size_terms(labels), ground)
    misfit = 0.15 * ground.force * USUAL_MISFITS if start is None else np.array(start.misfit)
    expected = misfit
    for remaining in reversed(range(ROUNDS)):
        normal = Normal.of(labels, misfit)
        prior = _best_prior(basis, normal, ground.force) if start is None else start.root
        weights, root = normal.posterior(prior)
        if remaining:
            freedoms = [
                1 - np.sum((r.matrix @ root) ** 2, 1) / r.widths(misfit) ** 2 for r in labels
            ]
            both = list(zip(labels, freedoms, strict=True))
            labels = [_widened(rows, weights, freedom, misfit) for rows, freedom in both]
            misfit = _misfits(labels, weights, freedoms, expected)

    def fitted_to(count: int) -> np.ndarray:
        return Normal.of(labels[:count], misfit).posterior(prior)[0]

    validation = validate(labels, weights, root, misfit, fitted_to)
    weights, root = weights[: basis.size], scipy.linalg.rq(root[: basis.size], mode="economic")[0]
    misfits, network = Misfit(*misfit.tolist()), start.network if start else None
    return Potential(basis, centre + weights, root, misfits, ground, validation, network)


def ground_of(labels: Sequence[Rows], start: Potential | None = None) -> Ground:
    forces = [rows.rms_force(rows.whole) for rows in labels if FORCES in rows.kinds]
    force = max(float(np.median(forces or 1.0)), SMALLEST_FORCE)
    densities = [rows.density for rows in labels]
    if start is not None:
        force, densities = start.ground.force, [*densities, *start.ground[1:]]
    return Ground(force, min(densities), max(densities))


def _with_size_terms(labels: list[Rows]) -> list[Rows]:
    largest = max(rows.atoms * (rows.density > 0) for rows in labels)
    shares = [SMALL_CELL * (1 / r.atoms - 1 / largest) if r.density else 0 for r in labels]
    if not any(shares):
        return labels
    return [
        rows._replace(matrix=np.hstack([rows.matrix, share * rows.matrix]))
        for rows, share in zip(labels, shares, strict=True)
    ]


def _with_roughness(labels: Sequence[Rows], ground: Ground) -> list[Rows]:
    """A frame is violent if its forces are, or if those of the core are far from them."""
    left = np.array([rows.rms_force(rows.values) for rows in labels])
    excess = left - FAR_OFF * max(float(np.median(left)), ground.force)
    return [
        rows._replace(roughness=ground.roughness(max(rows.rms_force(rows.whole), each)))
        for rows, each in zip(labels, excess, strict=True)
    ]


def _constants(basis: Basis, labels: Sequence[Rows]) -> np.ndarray:
    """Weights that hold only each element's mean energy."""
    weights, constants = np.zeros(basis.size), slice(None, None, 1 + len(basis.terms))
    counts = np.concatenate([rows.matrix[rows.kinds == ENERGY, constants] for rows in labels])
    energies = np.concatenate([rows.values[rows.kinds == ENERGY] for rows in labels])
    weights[constants] = np.linalg.lstsq(counts, energies)[0]
    return weights


def _best_prior(basis: Basis, normal: Normal, force: float) -> np.ndarray:
    """log width = a[order] - b[is a pair] x degree, with weak priors on a and b.

    A size error's weight has a further c - d x degree.
    """
    kinds = len(basis.elements)
    features = np.zeros((1 + len(basis.terms), HIGHEST_ORDER + 2))
    for row, term in zip(features[1:], basis.terms, strict=True):
        row[len(term) - 1], row[-1 - (len(term) == 1)] = 1, -degree(term, kinds)
    features = np.tile(features, (kinds, 1))
    offset = np.log(np.where(features.any(1), force, CONSTANT_WIDTH))
    usual, leeway = np.array([0.5, 0, -1, -2, 0.4, 0.4]), np.array([1.5, 1.5, 1.5, 1.5, 0.1, 0.1])
    if len(normal.target) > basis.size:
        more = np.column_stack([features.any(1), features[:, -2:].sum(1)])
        features, offset = np.block([[features, 0 * more], [features, more]]), np.tile(offset, 2)
        usual, leeway = np.r_[usual, -3, 0.1], np.r_[leeway, 1.5, 0.1]

    def surprise(shifts: np.ndarray) -> tuple[float, np.ndarray]:
        widths = np.exp(offset + features @ (usual + leeway * shifts))
        weights, root = normal.posterior(np.diag(widths))
        evidence = weights @ normal.target / 2 + np.log(np.diag(root) / widths).sum()
        slopes = (weights**2 + np.sum(root**2, 1)) / widths**2 - 1
        return shifts @ shifts / 2 - evidence, shifts - leeway * (slopes @ features)

    best = scipy.optimize.minimize(
        surprise, 0 * usual, jac=True, bounds=[(-3, 3)] * len(usual), options={"gtol": 0.1}
    )
    return np.diag(np.exp(offset + features @ (usual + leeway * best.x)))


def _widened(rows: Rows, weights: np.ndarray, freedom: np.ndarray, misfit: np.ndarray) -> Rows:
    squares = (rows.values - rows.matrix @ weights) ** 2 / np.maximum(freedom, 1e-3)
    allowed = (FAR_OFF * rows._replace(slack=0.0).widths(misfit)) ** 2
    return rows._replace(slack=np.maximum(squares - allowed, 0))


def _misfits(
    labels: Sequence[Rows], weights: np.ndarray, freedoms: list[np.ndarray], expected: np.ndarray
) -> np.ndarray:
    """The posterior mean of each log misfit. A row counts by the freedom that the fit leaves it."""
    trials = np.exp(np.linspace(-7, 4, 221))[:, None] * expected
    likelihood = np.zeros_like(trials)
    for rows, freedom in zip(labels, freedoms, strict=True):
        variances = rows.widths(trials) ** 2
        terms = (rows.values - rows.matrix @ weights) ** 2 / variances + freedom * np.log(variances)
        likelihood -= terms @ np.eye(len(expected))[rows.kinds] / 2
    logs = np.log(trials)

    def mean(usual: np.ndarray) -> np.ndarray:
        posterior = likelihood - ((logs - np.log(usual)) / MISFIT_LEEWAY) ** 2 / 2
        return np.exp(np.average(logs, 0, np.exp(posterior - posterior.max(0))))

    share = np.where(
        np.arange(len(expected)) == FORCES, 1, mean(expected)[FORCES] / expected[FORCES]
    )
    return mean(share * expected)
