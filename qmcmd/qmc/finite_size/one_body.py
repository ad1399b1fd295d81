"""The one-body size correction, from the learned bands.

    dE = (their energy on a dense grid, with one Fermi level) - (that at the twists that were used)

The second has the same number of electrons at each twist, in the mixture of occupations that was
sampled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array
from qmcmd.core.lattice import volume
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.finite_size.band_energy import BandModel, smeared
from qmcmd.qmc.wavefunction.orbitals import occupations
from qmcmd.qmc.wavefunction.orbitals.bloch import temperature

WIDTHS = 0.015 * np.sqrt([1, 2, 4])  # Ha, of the Gaussian smearing
# A free energy is off by a multiple of the squared width. The first row takes that out, and the
# second is what the next wider pair of widths would change.
EXTRAPOLATION = np.array([[2, -1, 0], [-2, 3, -1]])
SPARE = 24  # bands kept beyond twice the occupied ones


class OneBody(NamedTuple):
    """In Ha for the cell. The errors are those of the integral over the Brillouin zone."""

    energy: Estimate
    gradient: Estimate  # (p,): dE/dp, of the nuclei and the six strains
    gap: float  # in Ha; 0 in a metal


def correction(
    bands: BandModel,
    used: tuple[np.ndarray, np.ndarray],
    dense: tuple[np.ndarray, np.ndarray],
    projector: np.ndarray,
    ranks: Ranks,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> OneBody:
    """Each grid is twists (T, 2, 3) with weights (T,). `projector` (p, p) symmetrises dE/dp.

    The ranks share the twists out.
    """
    twists, split = np.concatenate([used[0], dense[0]]), len(used[0])
    unit, counts = float(temperature(volume(bands.cell))), bands.orbitals.band_counts
    energy, gradient, edges = np.zeros(2), np.zeros((2, len(projector))), []
    own = list(range(ranks.rank, len(twists), ranks.size))
    for spin, count in enumerate(counts):
        if not count:
            continue
        kept = min(2 * count + SPARE, 2 * len(bands.orbitals.miller) + 1)
        levels, states = np.zeros((len(twists), kept)), {}
        for index, found in zip(own, bands.lowest(kept, twists[own], spin), strict=True):
            levels[index], states[index] = found
            progress(index, len(twists))
        levels = ranks.sum(levels)
        free_energies, occupations = zip(
            *(smeared(levels[split:], dense[1], count, width) for width in WIDTHS), strict=True
        )
        mixed, (by_level, by_unit) = _mixed(count, levels[:split], used[1], unit)
        energy += EXTRAPOLATION @ free_energies - [mixed, 0]
        dense_factors = np.tensordot(EXTRAPOLATION, occupations, 1)
        factors = np.hstack([[-by_level, 0 * by_level], dense_factors])
        gradient += ranks.sum(
            bands.gradient(twists[own], spin, [*states.values()], factors[:, own])
        )
        size = volume(bands.cell)
        gradient[0, -6:-3] -= by_unit * jax.grad(temperature)(size) * size
        edges.append(levels[split:, count].min() - levels[split:, count - 1].max())
    energy, gradient = 2 / len(counts) * energy, 2 / len(counts) * gradient @ projector
    gap = max(min(edges, default=0.0), 0.0)
    errors = abs(energy[1]), abs(gradient[1])
    return OneBody(Estimate(energy[0], errors[0]), Estimate(gradient[0], errors[1]), gap)


@kernel()
def _mixed(count: int, levels: Array, weights: Array, unit: Array) -> tuple:
    """The mean energy of the occupations, and its derivatives in the levels and the temperature."""

    def at_twist(levels: Array, unit: Array) -> Array:
        return occupations.mean_level((levels[count - 1] - levels) / unit, levels, count)

    def mean(levels: Array, unit: Array) -> Array:
        return weights @ jax.vmap(at_twist, (0, None))(levels, unit)

    return jax.value_and_grad(mean, (0, 1))(levels, unit)
