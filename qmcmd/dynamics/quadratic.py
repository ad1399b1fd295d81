"""A quadratic model of an energy surface, fitted to all the noisy forces seen on it.

Differences of two noisy forces ruin BFGS. A weighted regression over the whole history gets better
with each point instead, and says how well it knows the minimum.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

STIFFNESS = 20.0  # eV / Å^2: the prior of the Hessian's diagonal, and the spread of its elements
SOFTEST = 1.0  # eV / Å^2: no mode is taken to be softer
ANHARMONICITY = 300.0  # eV / Å^3, as in H2: a force d away is off the model by this times d^2


class Model(NamedTuple):
    """At the last position."""

    forces: np.ndarray  # (n,): pooled over the history
    compliance: np.ndarray  # (n, n): the inverse Hessian, on the free directions
    pooled_variance: np.ndarray  # (n,) of those forces

    def newton_step(self) -> np.ndarray:
        return self.compliance @ self.forces

    def uncertainty(self) -> np.ndarray:
        """The root-mean-square distance (n,) of the last position from the minimum."""
        return np.sqrt(self.compliance**2 @ self.pooled_variance + self.newton_step() ** 2)


def fit(positions: np.ndarray, forces: np.ndarray, errors: np.ndarray, free: np.ndarray) -> Model:
    """From a history (T, n), within the orthonormal directions `free` (n, m)."""
    offsets = (positions - positions[-1]) @ free
    bias = ANHARMONICITY * np.mean(offsets**2, axis=1) * np.sqrt(free.shape[1])
    weights = 1 / (np.mean(errors**2, axis=1) + bias**2)
    shares = weights / weights.sum()
    centre, mean_force = shares @ offsets, shares @ forces @ free
    x, f = offsets - centre, forces @ free - mean_force

    # The symmetric H that minimises sum_t w_t |f_t + H x_t|^2 + |H / STIFFNESS - 1|^2.
    identity = np.eye(free.shape[1])
    spread, cross = (x.T * weights) @ x + identity / STIFFNESS**2, (x.T * weights) @ f
    hessian = scipy.linalg.solve_continuous_lyapunov(
        spread, 2 * identity / STIFFNESS - cross - cross.T
    )
    curvatures, modes = np.linalg.eigh(hessian)
    directions = free @ modes
    return Model(
        free @ (mean_force + hessian @ centre),
        (directions / np.maximum(np.abs(curvatures), SOFTEST)) @ directions.T,
        shares**2 @ errors**2,
    )
