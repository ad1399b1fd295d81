"""A weak pull of the band parameters toward zero.

One cell sees the form factors only at its own few wave vectors. Between them the fits are free to
drift, and grow steep. That leaves the energy as it is, but a strain slides the wave vectors along
those slopes, and the Pulay stress multiplies them with whatever gradient is left. So the quantity
that is minimised is

    E + STRENGTH x electrons x |band parameters|^2
"""

import numpy as np

from qmcmd.core.ranks import Ranks
from qmcmd.qmc.optimization.gradient import Batch

STRENGTH = 3e-5  # Ha per electron


def regularized(
    batch: Batch, parameters: np.ndarray, span: slice, electrons: int, ranks: Ranks
) -> Batch:
    """With the pull on `parameters[span]` in its gradient and Hessian, but not in its energy."""
    strength, gradients = STRENGTH * electrons, batch.gradients.copy()
    gradients[0, span] += 2 * strength * parameters[span]
    rows = np.eye(span.stop - span.start, len(parameters), span.start, batch.hessian.dtype)
    rows *= (strength / ranks.size) ** 0.5
    return batch._replace(gradients=gradients, hessian=np.vstack([batch.hessian, rows]))
