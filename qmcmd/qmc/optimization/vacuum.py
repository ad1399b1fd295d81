"""Curvature for the empty parts of a cell, where no walker goes.

Nothing else holds Psi down there, and noisy steps can raise a lobe that the walkers find only
later. So a scout copies each walker with one electron set down at random, and a change of log Psi
at the scout counts as curvature. Its weight |Psi_scout / Psi|^(1/2) rises long before the density
would.
"""

import numpy as np

from qmcmd.core.lattice import minimum_image
from qmcmd.qmc.sampling.sampler import Chain

EMPTY = 3.0  # bohr from the nearest nucleus
CURVATURE = 1.0  # Ha


def probes(chain: Chain) -> tuple[np.ndarray, np.ndarray] | None:
    """Electrons (W, N, 3) and the weights (W,) of their rows; None if there is no vacuum."""
    nuclei, cell, _ = chain.geometry
    if cell is None:
        return None
    walkers, count, _ = chain.electrons.shape
    places = chain.random.random((walkers, 3)) @ cell
    distances = np.linalg.norm(minimum_image(places[:, None] - nuclei, cell), axis=-1)
    in_vacuum = distances.min(1) > EMPTY
    if not in_vacuum.any():
        return None
    electrons = chain.electrons.copy()
    electrons[np.arange(walkers), chain.random.integers(count, size=walkers)] = places
    log_ratio = (chain.evaluate(electrons).log_density - chain.point.log_density) / 2
    return electrons, CURVATURE * in_vacuum * np.exp(np.minimum(log_ratio, 0) / 2)
