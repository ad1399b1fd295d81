"""Bootstrap perturbations: how far the parameters of runs with other seeds would lie from these.

A few perturbations d accompany the optimisation. Each steps in the linearised problem

    gradient = 2 K d + sum over walkers of s_w g_w,

where g_w is one walker's part of the true gradient, and s_w a random sign (a wild bootstrap). A
walker keeps its signs from step to step, so the noise has the autocorrelation of the chain.
"""

import numpy as np

from qmcmd.core.kernels.placement import where_the_data_is
from qmcmd.core.kernels.types import AnyArray
from qmcmd.core.ranks import Ranks

PERTURBATIONS = 8
# Where K is flat, d would grow without bound, and overstate the errors of a long optimisation. In a
# molecule this fraction of the optimiser's damping is added to K, which leaves stiffer modes alone.
SOFTEST = 0.1


def walker_signs(walkers: int, random: np.random.Generator) -> np.ndarray:
    """(PERTURBATIONS, W). Each row sums to zero, so that the mean gradient adds no noise."""
    return random.permuted(np.tile([1.0, -1.0], (PERTURBATIONS, walkers // 2)), axis=1)


def restoring_gradient(perturbations: np.ndarray, hessian: AnyArray, ranks: Ranks) -> np.ndarray:
    """2 K d (PERTURBATIONS, P), where K is the sum of hessian^T hessian over the ranks."""
    return 2 * ranks.sum(np.asarray(_applied(hessian, perturbations), float))


@where_the_data_is()
def _applied(rows: AnyArray, vectors: np.ndarray) -> AnyArray:
    return vectors.astype(rows.dtype) @ rows.T @ rows


def relaxed(perturbations: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
    """After the step that the restoring gradient causes. One batch's K may make it overshoot."""
    room, taken = np.sum(perturbations * gradient, axis=1), -np.sum(step * gradient, axis=1)
    return perturbations + step * np.clip(room / (taken + 1e-300), 0, 1)[:, None]
