"""Two regularisers of a cell's optimisation: a Tikhonov penalty, and vacuum probes.

One cell sees the form factors only at its own few wave vectors. Between them the fits are free to
drift, and grow steep. That leaves the energy as it is, but a strain slides the wave vectors along
them, and the Pulay stress multiplies their derivatives by any gradient that is left. So we minimise

    E + STRENGTH x electrons x |band parameters|^2

Nothing holds Psi down in a vacuum, and noisy steps can raise a lobe that the walkers find only
later. A probe is a walker with one electron moved to a random place, and a change of log Psi there
counts as curvature. Its weight |Psi_probe / Psi|^(1/2) rises long before the density would.
"""

import jax
import numpy as np

from qmcmd.core.kernels.placement import namespace
from qmcmd.core.lattice import minimum_image
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.optimization.natural_gradient import Batch
from qmcmd.qmc.sampling.sampler import Chain, Sampler

STRENGTH = 3e-5  # Ha per electron
EMPTY = 3.0  # bohr from the nearest nucleus
CURVATURE = 1.0  # Ha


def probes(
    sampler: Sampler, chain: Chain, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """Electrons (W, N, 3) and the weights (W,) of their rows; None if there is no vacuum."""
    nuclei, cell, _ = jax.device_get(sampler.target.geometry)
    if cell is None:
        return None
    walkers, count, _ = chain.electrons.shape
    places = random.random((walkers, 3)) @ cell
    distances = np.linalg.norm(minimum_image(places[:, None] - nuclei, cell), axis=-1)
    in_vacuum = distances.min(1) > EMPTY
    if not in_vacuum.any():
        return None
    electrons = chain.electrons.copy()
    electrons[np.arange(walkers), random.integers(count, size=walkers)] = places
    probed = sampler.init(electrons, chain.step, random).point
    log_ratio = np.asarray(probed.log_density - chain.point.log_density) / 2
    return electrons, CURVATURE * in_vacuum * np.exp(np.minimum(log_ratio, 0) / 2)


def regularized(
    batch: Batch, parameters: np.ndarray, span: slice, electrons: int, ranks: Ranks
) -> Batch:
    """With the penalty on `parameters[span]` in its gradient and Hessian, but not in its energy."""
    strength, gradients = STRENGTH * electrons, batch.gradients.copy()
    gradients[0, span] += 2 * strength * parameters[span]
    rows = np.eye(span.stop - span.start, len(parameters), span.start, batch.hessian.dtype)
    rows *= (strength / ranks.size) ** 0.5
    hessian = namespace(batch.hessian).vstack([batch.hessian, rows])
    return batch._replace(gradients=gradients, hessian=hessian)
