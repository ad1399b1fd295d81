"""Bayesian linear regression. A label's variance is its own noise plus the model error sigma^2.

What is left of QMC's size error falls as 1 / atoms. So where its cells differ in size, each
function has a second weight for that error, and the potential is that of the largest cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from ase import Atoms

from qmcmd.io.geometry import bond_radii
from qmcmd.potential.domain import SMALLEST_FORCE, Domain, density
from qmcmd.potential.model import ModelError, Potential, error_scale
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.training.constants import constants, with_unknown_constants
from qmcmd.potential.training.prior import Normal, Prior
from qmcmd.potential.training.rows import ENERGY, FORCES, Rows
from qmcmd.potential.training.validation import (
    calibrated_errors,
    force_miss,
    prior_errors,
    validate,
)

ROUNDS = 7  # of weights, then model errors
FAR_OFF = 3  # widths; a row past that is an outlier, and is widened
NEIGHBOURS = 48  # within the default cutoff
LONGEST_CUTOFF, LONGEST_IN_BONDS = 6.0, 4.5  # Å, and bond lengths
SMALL_CELL = 32  # atoms, whose size error the second weights are
SIZE_ERROR = -3  # the usual logarithm of those weights over the first


def basis_for(structures: Sequence[Atoms], cutoff: float | None, size: int) -> Basis:
    numbers = np.unique(np.concatenate([atoms.numbers for atoms in structures]))
    return Basis.of(tuple(numbers.tolist()), cutoff or cutoff_for(structures, NEIGHBOURS), size)


def cutoff_for(structures: Sequence[Atoms], neighbours: int) -> float:
    mean = np.mean([density(atoms) for atoms in structures]) + 1e-9
    radius = max(bond_radii(atoms.numbers).max() for atoms in structures)
    longest = min(LONGEST_CUTOFF, LONGEST_IN_BONDS * 2 * radius)
    return round(float(min(np.cbrt(3 * neighbours / (4 * np.pi * mean)), longest)), 2)


class Solution(NamedTuple):
    labels: list[Rows]  # with the slack of their outliers
    weights: np.ndarray
    root: np.ndarray
    sigma: np.ndarray
    prior_root: np.ndarray


def fit(
    basis: Basis,
    labels: Sequence[Rows],
    start: Potential | None = None,
    tested: Sequence[int] | None = None,
    old: int = 0,
) -> Potential:
    """With a `start`, its posterior is the prior, so what it has learned is kept.

    Where its network was trained on some of the labels, the errors come from the `tested` others.
    The `old` first labels are left out of those that are reported.
    """
    force = start.usual_force if start else usual_force(labels)
    places, before = [rows.place for rows in labels], start.domain if start else None
    domain = before.joined(Domain.of(places)) if before else Domain.of(places)
    centre, given = constants(basis, labels) if start is None else start.weights, labels
    labels = [rows._replace(values=rows.values - rows.matrix @ centre) for rows in labels]
    prior = Prior.of(basis, force)
    if not start and (factors := size_factors(labels)).any():
        both = zip(labels, factors, strict=True)
        labels = [r._replace(matrix=np.hstack([r.matrix, factor * r.matrix])) for r, factor in both]
        prior = prior.with_copy(basis.size, SIZE_ERROR)
    sigma = prior_errors(0.15 * force, force) if start is None else np.array(start.model_error)
    labels = with_error_scale(labels, force, domain)
    found = solve(labels, start.root if start else prior, sigma, force, tested)

    def fitted_to(count: int) -> np.ndarray:
        return Normal.of(found.labels[:count], found.sigma).posterior(found.prior_root)[0]

    # A network has no learning curve, since it would need a training for each point.
    chosen = range(len(labels)) if tested is None else tested
    new = [found.labels[index] for index in chosen if index >= old]
    validation = validate(new, *found[1:4], fitted_to if tested is None else None)
    validation["misses"] = np.full(len(labels), np.nan)
    validation["misses"][chosen] = [force_miss(found.labels[n], *found[1:4]) for n in chosen]
    weights = centre + found.weights[: basis.size]
    root = scipy.linalg.rq(found.root[: basis.size], mode="economic")[0]
    root = root if start else with_unknown_constants(root, basis, given)
    errors, network = ModelError(*found.sigma.tolist()), start.network if start else None
    potential = Potential(basis, weights, root, errors, force, domain, validation, network)
    return potential.trained_on(places, before)


def solve(
    labels: list[Rows],
    prior: Prior | np.ndarray,
    sigma: np.ndarray,
    force: float,
    tested: Sequence[int] | None = None,
) -> Solution:
    """Weights and model errors in turns, from a first `sigma`. An array is a fixed prior's root."""
    last = 0 * sigma
    for remaining in reversed(range(ROUNDS)):
        normal = Normal.of(labels, sigma)
        prior_root = prior.best_root(normal) if isinstance(prior, Prior) else prior
        weights, root = normal.posterior(prior_root)
        if remaining:
            judges = labels if tested is None else [labels[index] for index in tested]
            labels = [_widened(rows, weights, root, sigma) for rows in labels]
            # The weights' spread grows with sigma, so with exact labels the plain iteration swings.
            step = np.log(calibrated_errors(judges, weights, root, sigma, force) / sigma)
            longest = np.where(step * last < 0, abs(last) / 2, np.inf)
            sigma = sigma * np.exp(last := np.clip(step, -longest, longest))
    return Solution(labels, weights, root, sigma, prior_root)


def usual_force(labels: Sequence[Rows]) -> float:
    forces = [rows.rms_force(rows.whole) for rows in labels if FORCES in rows.kinds]
    return max(float(np.median(forces or 1.0)), SMALLEST_FORCE)


def size_factors(labels: Sequence[Rows]) -> np.ndarray:
    """On the size error of each of QMC's cells. Labels without noise are another method's."""
    sizes = [rows.atoms * bool(rows.density and rows.noise.any()) for rows in labels]
    return np.array([size and SMALL_CELL * (1 / size - 1 / max(sizes)) for size in sizes])


def with_error_scale(labels: Sequence[Rows], usual: float, domain: Domain) -> list[Rows]:
    """A frame is an outlier if its forces are large, or if those of the core are far from them."""
    left = np.array([rows.rms_force(rows.values) for rows in labels])
    excess = left - FAR_OFF * max(float(np.median(left)), usual)
    found = []
    for rows, each in zip(labels, excess, strict=True):
        novelty = domain.novelty(rows.place.state, skipped=rows.place.is_condensed)
        factor = error_scale(max(rows.rms_force(rows.whole), each), usual)
        found.append(rows._replace(error_scale=factor * np.where(rows.kinds == ENERGY, novelty, 1)))
    return found


def _widened(rows: Rows, weights: np.ndarray, root: np.ndarray, sigma: np.ndarray) -> Rows:
    freedom = 1 - np.sum((rows.matrix @ root) ** 2, 1) / rows.widths(sigma) ** 2
    squares = (rows.values - rows.matrix @ weights) ** 2 / np.maximum(freedom, 1e-3)
    allowed = (FAR_OFF * rows._replace(slack=0.0).widths(sigma)) ** 2
    return rows._replace(slack=np.maximum(squares - allowed, 0))
