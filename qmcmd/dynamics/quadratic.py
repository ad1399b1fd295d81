"""A quadratic model of an energy surface, fitted to all the noisy forces seen on it.

    f_t = g - H x_t + noise + A |x_t|^2 / sqrt(m)

for m coordinates x, measured from near the minimum. Differences of two noisy forces ruin BFGS. A
regression over the whole history gets better with each point instead, and says how well it knows
H, and so the minimum. The last term only weighs distant points down; the evidence chooses its A.
"""

from typing import NamedTuple

import numpy as np

PRIOR = 20.0  # eV / Å^2: of the Hessian's diagonal, and the spread of its elements
SOFTEST = 0.05  # eV / Å^2: no mode is taken to be softer
ANHARMONICITIES = 1000 / 3.0 ** np.arange(10)  # eV / Å^3; H2 has 300
RESOLUTION = 0.15  # a curvature is known once its relative error is below this


class Model(NamedTuple):
    """In the basis of the Hessian's modes."""

    modes: np.ndarray  # (m, m), as columns
    curvatures: np.ndarray  # (m,), none below its own error
    row_covariance: np.ndarray  # (m, m): the covariance of a row of H
    forces: np.ndarray  # (m,): g
    covariance: np.ndarray  # (m, m) of g
    anharmonicity: float

    def step(self, shift: float = 0.0) -> np.ndarray:
        """To the minimum. A `shift` of the curvatures shortens the soft modes' part first."""
        return self.modes @ (self.forces / (self.curvatures + shift))

    @property
    def unexplored(self) -> np.ndarray:
        """Which modes the atoms have hardly moved along."""
        return np.diag(self.row_covariance) > (PRIOR / 2) ** 2

    def minimum_covariance(self) -> np.ndarray:
        """(m, m). Modes never moved along are taken to be as soft as the others."""
        # The root mean square of 1 / k, to second order in the error of k.
        squares = self.curvatures**2
        compliances = np.sqrt(squares + 3 * np.diag(self.row_covariance)) / squares
        explored = ~self.unexplored
        if explored.any():
            compliances[~explored] = np.sqrt(np.mean(compliances[explored] ** 2))
        return (self.modes * compliances) @ self.covariance @ (self.modes * compliances).T

    def unresolved(self) -> np.ndarray:
        """Moves (m, n) whose restoring force is not yet known. Each should meet one of 1 eV/Å."""
        relative, directions = np.linalg.eigh(
            self.row_covariance / np.outer(*[self.curvatures] * 2)
        )
        return self.modes / self.curvatures @ directions[:, relative > RESOLUTION**2]


class _Regression(NamedTuple):
    """Along the `axes` of the `spreads` s, H_ij has the variance (1 + delta_ij) / (s_i + s_j)."""

    hessian: np.ndarray
    axes: np.ndarray
    spreads: np.ndarray
    log_evidence: float

    def covariance(self, offset: np.ndarray) -> np.ndarray:
        """Of H @ offset."""
        x, variances = offset @ self.axes, 1 / (self.spreads + self.spreads[:, None])
        return self.axes @ (np.diag(variances @ x**2) + np.outer(x, x) * variances) @ self.axes.T


def fit(
    offsets: np.ndarray, forces: np.ndarray, variances: np.ndarray, correlation: np.ndarray
) -> Model:
    """From positions and forces (T, m). Point t has a noise of `variances[t] * correlation`."""
    reach = np.sum(offsets**2, axis=1) / np.sqrt(offsets.shape[1])
    trials = [_regress(offsets, forces, variances + (a * reach) ** 2) for a in ANHARMONICITIES]
    # Each step toward a harmonic surface must earn its place.
    best = int(np.argmax([trial.log_evidence - index / 2 for index, trial in enumerate(trials)]))
    found, bias = trials[best], ANHARMONICITIES[best] * reach

    # Each independent part of the noise weighs the points anew: a precise stress has no use for
    # the old points that noisy forces need. Anharmonic forces share their sign, and do not average.
    levels, parts = np.linalg.eigh(correlation)
    noise = np.outer(levels, variances)
    of_hessian = (offsets @ found.axes) ** 2 @ (1 / found.spreads)
    weights = 1 / (noise + len(bias) * bias**2 + of_hessian)
    weights /= weights.sum(1, keepdims=True)
    at_origin = np.sum(weights * ((forces + offsets @ found.hessian) @ parts).T, axis=1)
    covariance = (parts * np.sum(weights**2 * (noise + bias**2), axis=1)) @ parts.T
    covariance += found.covariance(weights.mean(0) @ offsets)
    curvatures, modes = np.linalg.eigh(found.hessian)
    row_covariance = modes.T @ (found.axes / found.spreads) @ found.axes.T @ modes
    return Model(
        modes,
        np.maximum(np.abs(curvatures), np.sqrt(np.diag(row_covariance)).clip(SOFTEST)),
        row_covariance,
        parts @ at_origin @ modes,
        modes.T @ covariance @ modes,
        ANHARMONICITIES[best],
    )


def _regress(offsets: np.ndarray, forces: np.ndarray, variances: np.ndarray) -> _Regression:
    """The symmetric H of least sum_t |f_t - g + H x_t|^2 / variance_t + |H / PRIOR - 1|^2."""
    weights, identity = 1 / variances, np.eye(offsets.shape[1])
    x, f = (each - np.average(each, 0, weights) for each in (offsets, forces))
    spreads, axes = np.linalg.eigh((x.T * weights) @ x)
    spreads = spreads.clip(0) + PRIOR**-2
    x, f, precisions = x @ axes, f @ axes, spreads + spreads[:, None]
    cross = (x.T * weights) @ f
    hessian = (2 * identity / PRIOR - cross - cross.T) / precisions
    chi2 = weights @ np.sum((f + x @ hessian) ** 2, 1) + np.sum((hessian / PRIOR - identity) ** 2)
    volume = np.triu(np.log(precisions)).sum()
    volume += len(identity) * (np.log(variances).sum() + np.log(weights.sum()))
    return _Regression(axes @ hessian @ axes.T, axes, spreads, -(chi2 + volume) / 2)
