"""The fluctuating part of the electrons' structure factor.

    S(k) = (<|rho_k|^2> - |<rho_k>|^2) / N,        rho_k = sum_i exp(i k . r_i)

It is given at one of each pair +-k of the cell, shortest first; k (n, 3) is in 1 / bohr. Each twist
has its own <rho_k>, the part that the nuclei hold still.
"""

import numpy as np

from qmcmd.core import lattice
from qmcmd.core.kernels.placement import namespace, where_the_data_is
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.qmc.observables.accumulator import Accumulator, Sample, Values, Weighted, weighted

LARGEST_WAVE = 4.4  # in 1 / rs: a little past twice the Fermi wave vector
MOLECULE_BOX = 8 * np.eye(3)  # bohr; it only picks a molecule's wave vectors


@where_the_data_is()
def _density_and_square(electrons: np.ndarray, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # NumPy's sine vectorises only in single precision.
    xp, phases = namespace(electrons), (electrons @ waves.T).astype("float32")
    density = xp.cos(phases).sum(1, float) + 1j * xp.sin(phases).sum(1, float)
    return density, abs(density) ** 2


class Observable(Accumulator):
    def __init__(self, system: System, weights: np.ndarray) -> None:
        super().__init__(system, weights)
        cell = MOLECULE_BOX if system.cell is None else lattice.reduction(system.cell) @ system.cell
        radius = LARGEST_WAVE / lattice.wigner_seitz_radius(cell, system.electrons)
        miller = np.reshape(lattice.half_sphere(cell, radius), (-1, 3))
        self._waves = miller @ lattice.reciprocal(cell)

    def per_walker(self, sample: Sample) -> Weighted:
        terms = _density_and_square(sample.current.electrons, self._waves)
        return Weighted(sample.current.weight, weighted(sample.current.weight, terms))

    def finalise(self, means: tuple[np.ndarray, np.ndarray], ranks: Ranks) -> Values:
        density, square = means
        count = ranks.count(density)
        in_time = square - np.abs(density) ** 2
        between_walkers = np.abs(density - ranks.mean(density)) ** 2 * count / (count - 1)
        return {
            "structure_factor": (in_time + between_walkers) / self.system.electrons,
            "wave_vectors": np.broadcast_to(self._waves, (*square.shape, 3)),
        }
