"""Gaussian priors, whose widths maximise the evidence (MacKay, Neural Comput. 4, 415).

    log width = offset + features @ numbers

The few numbers have weak priors of their own. The widths fall off with a basis function's degree,
so weights that the labels cannot fix stay small, and stay in the error bars.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from qmcmd.potential.models.basis import HIGHEST_ORDER, Basis, degree
from qmcmd.potential.training.rows import Rows

ROUNDING = 1e-13  # of the normal equations; with exact labels it outweighs the prior
CONSTANT_WIDTH = 10.0  # eV


class Normal(NamedTuple):
    """The normal equations, gram @ weights = target."""

    gram: np.ndarray
    target: np.ndarray

    @classmethod
    def of(cls, labels: Sequence[Rows], sigma: np.ndarray) -> "Normal":
        gram, target = 0.0, 0.0
        for rows in labels:
            width = rows.widths(sigma)
            scaled = rows.matrix / width[:, None]
            gram, target = gram + scaled.T @ scaled, target + rows.values / width @ scaled
        return cls(np.asarray(gram), np.asarray(target))

    @staticmethod
    def target_of(rows: Rows, sigma: np.ndarray) -> np.ndarray:
        return rows.values / rows.widths(sigma) ** 2 @ rows.matrix

    def posterior(self, prior_root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and a root of the covariance, for a prior of mean zero."""
        precision = np.eye(len(prior_root)) + prior_root.T @ self.gram @ prior_root
        factor = np.linalg.cholesky(precision + ROUNDING * np.diag(np.diag(precision)))
        root = scipy.linalg.solve_triangular(factor, prior_root.T, lower=True).T
        return root @ (self.target @ root), root


class Prior(NamedTuple):
    offset: np.ndarray  # (size,)
    features: np.ndarray  # (size, n)
    usual: np.ndarray  # (n,) of the numbers
    leeway: np.ndarray  # (n,)

    @classmethod
    def of(cls, basis: Basis, force: float) -> "Prior":
        """log width = a[order] - b[is a pair] x degree, about the usual `force`."""
        kinds = len(basis.elements)
        features = np.zeros((1 + len(basis.functions), HIGHEST_ORDER + 2))
        for row, term in zip(features[1:], basis.functions, strict=True):
            row[len(term) - 1], row[-1 - (len(term) == 1)] = 1, -degree(term, kinds)
        features = np.tile(features, (kinds, 1))
        offset = np.log(np.where(features.any(1), force, CONSTANT_WIDTH))
        usual, leeway = np.array([[0.5, 0, -1, -2, 0.4, 0.4], [1.5, 1.5, 1.5, 1.5, 0.1, 0.1]])
        return cls(offset, features, usual, leeway)

    @property
    def root(self) -> np.ndarray:
        """Of the covariance, at the usual numbers."""
        return np.diag(np.exp(self.offset + self.features @ self.usual))

    def with_more(self, count: int, width: float, leeway: float = 0.0) -> "Prior":
        """With further weights of one `width`, which has so much `leeway` in its logarithm."""
        features = scipy.linalg.block_diag(self.features, np.ones((count, 1)))
        offset = np.r_[self.offset, np.full(count, np.log(width))]
        return Prior(offset, features, np.r_[self.usual, 0], np.r_[self.leeway, leeway])

    def with_copy(self, count: int, usual: float) -> "Prior":
        """With second weights for the first `count`, of a further log width c - d x degree."""
        first = self.features[:count]
        more = np.column_stack([first.any(1), first[:, HIGHEST_ORDER : HIGHEST_ORDER + 2].sum(1)])
        features = np.block([[self.features, np.zeros((len(self.features), 2))], [first, more]])
        offset = np.r_[self.offset, self.offset[:count]]
        return Prior(offset, features, np.r_[self.usual, usual, 0.1], np.r_[self.leeway, 1.5, 0.1])

    def best_root(self, normal: Normal) -> np.ndarray:
        offset, features, usual, leeway = self

        def surprise(shifts: np.ndarray) -> tuple[float, np.ndarray]:
            widths = np.exp(offset + features @ (usual + leeway * shifts))
            weights, root = normal.posterior(np.diag(widths))
            evidence = weights @ normal.target / 2 + np.log(np.diag(root) / widths).sum()
            derivatives = (weights**2 + np.sum(root**2, 1)) / widths**2 - 1
            return shifts @ shifts / 2 - evidence, shifts - leeway * (derivatives @ features)

        best = scipy.optimize.minimize(
            surprise, 0 * usual, jac=True, bounds=[(-3, 3)] * len(usual), options={"gtol": 0.1}
        )
        return self._replace(usual=usual + leeway * best.x).root
