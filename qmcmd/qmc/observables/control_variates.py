"""Cross-fitted control variates.

Coefficients are fitted by least squares on the even walkers and applied to the odd ones, and the
other way round. They are then independent of the terms that they multiply, and add no bias.

The atoms of one element share their coefficients, so few samples fix them. In a small system a
joint fit then takes what is left of each force component, with the terms of all atoms and axes.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qmcmd.core.ions import Ions, species
from qmcmd.core.kernels.placement import accumulated, namespace, where_the_data_is
from qmcmd.core.lattice import DILATION, ISOTROPIC
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.observables.stein_fields import Controls

SAFETY = 10  # rows per coefficient that count as one, for autocorrelation and heavy tails
RIDGE = 1e-6  # relative; just above the rounding of the float32 terms
MOST_JOINT_TERMS = 600  # whose products cost a tenth of a sample


class Group(NamedTuple):
    """Components of dE/dp that share their coefficients."""

    field: str  # in Controls
    rows: np.ndarray | slice  # of that field
    projection: np.ndarray  # (rows, p): what the rows estimate
    embedding: np.ndarray  # (rows, p): where their correction goes
    without_net: bool = False  # the sum over atoms is removed later, so the fit should ignore it

    def terms(self, controls: Controls) -> np.ndarray:
        terms = getattr(controls, self.field)[:, self.rows]
        if not self.without_net:
            return terms
        by_atom = terms.reshape(len(terms), -1, 3, terms.shape[-1])
        return (by_atom - by_atom.mean(1, keepdims=True)).reshape(terms.shape)


Kind = tuple[Ions, bool, bool]  # the arguments of `_groups`


@cache
def _groups(ions: Ions, periodic: bool, without_net: bool) -> list[Group]:
    identity, members, groups = np.eye(3 * len(ions) + 6 * periodic), species(ions)[1], []
    for nuclei in members:
        rows, alone = np.flatnonzero(np.repeat(nuclei, 3)), without_net and len(members) == 1
        groups.append(Group("forces", rows, identity[rows], identity[rows], alone))
    if periodic:
        strains = identity[-6:]
        trace = (ISOTROPIC @ strains)[None]
        groups.append(Group("pressure", slice(None), trace / 3, trace))
        groups.append(Group("shear", slice(None), strains - DILATION @ strains, strains))
    return groups


class Regression:
    """Running normal equations for several targets, such as the total and its operator part."""

    def __init__(self, ions: Ions, periodic: bool, without_net: bool = False) -> None:
        self._kind = ions, periodic, without_net
        self._sums: list[np.ndarray] | None = None
        self._fitted: list[np.ndarray] = []  # (2, features, targets), for even and odd walkers
        self._added = 0
        self._previewed: tuple[int, list[np.ndarray]] = 0, []

    def add(self, controls: Controls, targets: np.ndarray) -> None:
        """`targets` (targets, W, p) must be centred, at least roughly."""
        self._fitted, self._targets, self._added = [], len(targets), self._added + 1
        self._sums = accumulated(self._sums, _products(self._kind, controls, targets))

    def solve(self, ranks: Ranks) -> None:
        """Anew, since other ranks may have added samples where this one has not."""
        self._fitted = self._solved(ranks)

    def correction(self, controls: Controls, ranks: Ranks) -> np.ndarray:
        """What to subtract (targets, W, p), given the terms of W walkers."""
        self._fitted = self._fitted or self._solved(ranks)
        return _applied(self._kind, self._fitted, controls)

    def preview(self, controls: Controls) -> np.ndarray:
        """The correction by this rank's fit so far, which is renewed as the samples grow."""
        if self._added > 1.5 * self._previewed[0]:
            self._previewed = self._added, self._solved(Ranks())
        return _applied(self._kind, self._previewed[1], controls)

    def _solved(self, ranks: Ranks) -> list[np.ndarray]:
        sums, groups = [ranks.sum(each)[::-1] for each in self._sums or ()], _groups(*self._kind)
        fitted = [
            np.stack([_fit(fold, self._targets) for fold in both]) for both in sums[: len(groups)]
        ]
        return fitted + [
            np.stack([_fit_rest(groups, [each[k] for each in fitted], both[k]) for k in (0, 1)])
            for both in sums[len(groups) :]
        ]


@where_the_data_is(static=1)
def _products(kind: Kind, controls: Controls, targets: np.ndarray) -> list[np.ndarray]:
    """Of each group's terms, targets and ones, summed over the even and over the odd walkers."""
    xp, (walkers, components, _) = namespace(targets), controls.forces.shape
    parts: list[tuple[Any, Any]] = [
        (group.terms(controls), xp.moveaxis(targets @ group.projection.T, 0, -1))
        for group in _groups(*kind)
    ]
    if controls.forces[0].size <= MOST_JOINT_TERMS:
        forces = targets[..., :components].swapaxes(0, 1)
        parts.append((controls.forces.reshape(walkers, 1, -1), forces.reshape(walkers, 1, -1)))
    products = []
    for terms, values in parts:
        table = xp.dstack([terms, values, xp.ones(values.shape[:2])])
        folds = [table[fold::2].reshape(-1, table.shape[-1]) for fold in (0, 1)]
        products.append(xp.stack([rows.T @ rows for rows in folds]))
    return products


@where_the_data_is(static=1)
def _applied(kind: Kind, coefficients: list[np.ndarray], controls: Controls) -> np.ndarray:
    xp = namespace(controls)
    groups = _groups(*kind)
    (walkers, components, _) = controls.forces.shape
    total, folds = np.zeros(()), np.arange(walkers) % 2
    for group, fitted in zip(groups, coefficients, strict=False):
        total = total + xp.moveaxis(group.terms(controls) @ fitted[folds], -1, 0) @ group.embedding
    for fitted in coefficients[len(groups) :]:
        even, odd = controls.forces.reshape(walkers, -1) @ fitted
        values = xp.where(folds[:, None], odd, even).reshape(walkers, -1, components)
        total = total + values.swapaxes(0, 1) @ np.eye(components, groups[0].embedding.shape[1])
    return total


def _fit_rest(groups: list[Group], shared: list[np.ndarray], sums: np.ndarray) -> np.ndarray:
    """The joint coefficients (3 M x features, targets x 3 M) of what the `shared` ones leave."""
    pairs = [(g, each) for g, each in zip(groups, shared, strict=True) if g.field == "forces"]
    components, (features, _) = sum(len(g.embedding) for g, _ in pairs), pairs[0][1].shape
    size = components * features
    units = Controls(np.eye(size).reshape(size, components, features), None, None)
    taken = np.sum([(g.terms(units) @ each).swapaxes(1, 2) @ g.embedding for g, each in pairs], 0)
    to_rest = np.eye(len(sums))
    to_rest[:size, size:-1] = -taken[..., :components].reshape(size, -1)
    return _fit(to_rest.T @ sums @ to_rest, len(sums) - size - 1)


def _fit(sums: np.ndarray, targets: int) -> np.ndarray:
    """Least squares, shrunk to zero as the explained variance nears what noise would explain."""
    count, features = sums[-1, -1], len(sums) - targets - 1
    if count < 2 * SAFETY * features:
        return np.zeros((features, targets))
    gram, cross = sums[:features, :features], sums[:features, features:-1]
    scale = np.sqrt(np.diag(gram)) + 1e-30
    normalised = gram / np.outer(scale, scale) + RIDGE * np.eye(features)
    coefficients = np.linalg.solve(normalised, cross / scale[:, None]) / scale[:, None]
    explained = np.sum(coefficients * cross, axis=0) + 1e-300
    residual = np.diag(sums)[features:-1] - explained
    return coefficients * np.clip(1 - SAFETY * features / count * residual / explained, 0, 1)
