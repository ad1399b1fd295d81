"""Vacuum probes: curvature for the empty parts of a cell, where no walker goes.

Nothing else holds Psi down there, and noisy steps can raise a lobe that the walkers find only
later. A probe is a walker with one electron moved to a random place, and a change of log Psi there
counts as curvature. Its weight |Psi_probe / Psi|^(1/2) rises long before the density would.
"""

import numpy as np

from qmcmd.core.lattice import minimum_image
from qmcmd.qmc.sampling.sampler import Chain, Sampler

EMPTY = 3.0  # bohr from the nearest nucleus
CURVATURE = 1.0  # Ha


def probes(
    sampler: Sampler, chain: Chain, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """Electrons (W, N, 3) and the weights (W,) of their rows; None if there is no vacuum."""
    nuclei, cell, _ = sampler.target.geometry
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
    log_ratio = (probed.log_density - chain.point.log_density) / 2
    return electrons, CURVATURE * in_vacuum * np.exp(np.minimum(log_ratio, 0) / 2)
