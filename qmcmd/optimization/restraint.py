"""A weak pull of the band parameters toward zero.

One cell sees the form factors only at its own few wave vectors. Between them the fits are free to
drift, and grow steep. That leaves the energy as it is, but a strain slides the wave vectors along
those slopes, and the Pulay stress multiplies them with whatever gradient is left. So the quantity
that is minimised is

    E + STIFFNESS x electrons x |band parameters|^2
"""

import numpy as np

from qmcmd.optimization.gradient import Batch
from qmcmd.parallel.ranks import Ranks

STIFFNESS = 3e-5  # Ha per electron


def restrained(
    batch: Batch, parameters: np.ndarray, span: slice, electrons: int, ranks: Ranks
) -> Batch:
    """With the pull on `parameters[span]` in its gradient and Hessian, but not in its energy."""
    stiffness, gradients = STIFFNESS * electrons, batch.gradients.copy()
    gradients[0, span] += 2 * stiffness * parameters[span]
    rows = np.eye(span.stop - span.start, len(parameters), span.start, batch.stiffness.dtype)
    rows *= (stiffness / ranks.size) ** 0.5
    return batch._replace(gradients=gradients, stiffness=np.vstack([batch.stiffness, rows]))
