"""Natural-gradient steps in the metric of the energy, as an optax transformation.

Near an eigenstate, changing log Psi by sum_a d_a O_a raises the energy by d . K . d, where

    K_ab = Re <grad O_a* . grad O_b> / 2.

Unlike the overlap matrix S of stochastic reconfiguration, K knows that sharp changes cost more
than smooth ones, so a single rate serves core and valence alike. The curvature used is K + S x
1 Ha: S comes from the gradient's own samples, and keeps a step from overfitting them.
"""

from typing import Any, NamedTuple

import jax.scipy.linalg
import numpy as np
import optax
import scipy.linalg

from qmcmd.core.kernels.placement import namespace, on_device, where_the_data_is
from qmcmd.core.kernels.types import AnyArray
from qmcmd.settings import OptimizationSettings

FIRST_DAMPING = 3e-3  # Ha per electron
TRUST = 0.003  # Ha per electron: the most that one step may be predicted to move the energy
ITERATIONS = 2  # of the search for stiff modes


class Batch(NamedTuple):
    """The rows are this rank's, and the curvature is the sum of rows^T rows over the ranks."""

    energy: float
    variance: float  # of the clipped energies
    gradients: np.ndarray  # (1 + signs, P): the gradient, then its noise under each row of signs
    hessian: AnyArray  # (rows, P): of the metric K, half the energy's Hessian
    overlap: AnyArray  # (rows, P): of the overlap matrix S, and of the vacuum probes


class Curvature(NamedTuple):
    average: np.ndarray  # (P, P) float32
    batches: int
    damping: float


def learning_rate(settings: OptimizationSettings) -> optax.Schedule:
    """Falls as 1 / age, the number of steps that the parameters have behind them."""
    floor = min(settings.warm_rate, settings.rate)
    return lambda age: max(settings.rate / (1 + age / settings.rate_halving), floor)


def natural_gradient(
    settings: OptimizationSettings, electrons: int
) -> optax.GradientTransformationExtraArgs:
    """step = -rate (curvature + damping)^-1 gradient / 2; takes `curvature` and `rate` per step.

    The damping rises while steps are longer than `largest_step`, and falls while they are not.
    Given gradients (n, P), the first sets rate and damping, and the others get the same map.
    """

    def init(parameters: Any) -> Curvature:
        return Curvature(np.zeros((len(parameters),) * 2, np.float32), 0, FIRST_DAMPING)

    def update(
        updates: Any, state: Any, params: Any = None, **batch: Any
    ) -> tuple[np.ndarray, Curvature]:
        weight = max(1 - settings.memory, 1 / (state.batches + 1))
        average = state.average + np.float32(weight) * (batch["curvature"] - state.average)
        newton = -np.asarray(_solved(on_device(average), state.damping * electrons, updates)) / 2

        leading, gradient = np.atleast_2d(newton)[0], np.atleast_2d(updates)[0]
        gain = -leading @ gradient / 2 + 1e-300
        rate = min(batch["rate"], np.sqrt(TRUST * electrons / gain))
        excess = rate * float(np.linalg.norm(leading)) / settings.largest_step
        damping = max(state.damping * (1.2 if excess > 1 else 0.85), settings.damping)
        return rate / max(excess, 1) * newton, Curvature(average, state.batches + 1, damping)

    return optax.GradientTransformationExtraArgs(init, update)


@where_the_data_is()
def _solved(curvature: AnyArray, damping: float, gradients: np.ndarray) -> AnyArray:
    """By Cholesky's factors. The diagonal's margin covers the float32 rounding of the sums."""
    matrix, xp = curvature.astype(float), namespace(curvature)
    matrix += xp.diag(2e-5 * matrix.diagonal() + damping)
    linalg = scipy.linalg if xp is np else jax.scipy.linalg
    factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return linalg.cho_solve(factor, gradients.T, check_finite=False).T


def stiff_steps(
    gradients: np.ndarray, curvature: Curvature, count: int, rate: float, electrons: int
) -> np.ndarray:
    """Newton steps in the stiffest modes, for gradients (n, P); the first may limit the rate.

    At the rate that the noise of thousands of parameters allows, a warm optimisation closes under
    half of the gap that a move opens, and that lag is a friction. The few stiffest modes act most
    on a molecule's forces, and so few bear a whole step.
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
    return min(rate, np.sqrt(TRUST * electrons / gain)) * newton
