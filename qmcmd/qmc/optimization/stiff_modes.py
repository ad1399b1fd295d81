"""Whole Newton steps in the stiffest modes of the curvature, beside the slow ones in all modes.

At the rate that the noise of thousands of parameters allows, a warm optimisation closes under half
of the gap that a move opens. The parameters then lag behind the nuclei, and the lag is a friction.
But it is the few stiffest modes that act on a molecule's forces, and so few bear a whole step.
Extrapolating all parameters from earlier geometries does not serve: their changes are mostly noise.
"""

import numpy as np

from qmcmd.qmc.optimization.natural_gradient import TRUST, Curvature

RATE = 0.9
ITERATIONS = 2


def stiff_steps(
    gradients: np.ndarray, curvature: Curvature, count: int, electrons: int
) -> np.ndarray:
    """In `count` modes, for gradients (n, P), of which the first sets the rate.

    The modes come from subspace iteration (Halko, Martinsson and Tropp, SIAM Rev. 53, 217).
    """
    matrix = curvature.average
    modes = np.random.default_rng(0).standard_normal((len(matrix), count), np.float32)
    for _ in range(ITERATIONS):
        modes = np.linalg.qr(matrix @ modes)[0]
    within = (modes.T @ (matrix @ modes)).astype(float)
    within += (curvature.damping * electrons + 1e-6 * within.max()) * np.eye(len(within))
    newton = -np.linalg.solve(within, modes.T @ gradients.T).T @ modes.T / 2
    gain = -newton[0] @ gradients[0] / 2 + 1e-300
    return min(RATE, np.sqrt(TRUST * electrons / gain)) * newton
