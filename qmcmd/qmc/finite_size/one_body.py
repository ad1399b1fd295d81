"""The one-body size correction, from the learned bands.

    dE = (their energy on a dense grid, with one Fermi level) - (that at the twists that were used)

The second has the same number of electrons at each twist, in the mixture of occupations that was
sampled. Both are functions of the levels e_n, so dE/dp = sum_n (dE/de_n) <n| dH/dp |n>.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.pairs import cell_volume
from qmcmd.core.kernels.types import Array, Geometry
from qmcmd.core.lattice import volume
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.wavefunction.orbitals import occupations
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals, temperature
from qmcmd.qmc.wavefunction.orbitals.spectrum import spectrum
from qmcmd.qmc.wavefunction.response import coordinate_count, deform

WIDTHS = 0.015 * np.sqrt([1, 2, 4])  # Ha, of the Gaussian smearing
# A free energy is off by a multiple of the squared width. The first row takes that out, and the
# second is what the next wider pair of widths would change.
EXTRAPOLATION = np.array([[2, -1, 0], [-2, 3, -1]])
SPARE = 24  # bands kept beyond twice the occupied ones


class BandModel(NamedTuple):
    """Its basis must hold the waves of all the twists that it is given."""

    orbitals: BlochOrbitals
    fits: np.ndarray
    nuclei: np.ndarray
    cell: np.ndarray

    def at(self, twist: np.ndarray) -> Geometry:
        return Geometry(self.nuclei, self.cell, twist)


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
    for spin, count in enumerate(counts):
        if not count:
            continue
        kept = min(2 * count + SPARE, 2 * len(bands.orbitals.miller) + 1)
        levels, states = np.zeros((len(twists), kept)), {}
        for start in range(0, len(twists), ranks.size):
            if (index := start + ranks.rank) < len(twists):
                solved = spectrum(bands.orbitals, bands.fits, bands.at(twists[index]), spin, True)
                levels[index], states[index] = solved.levels[:kept], solved.states[:, :kept].copy()
            progress(start, len(twists))
        levels = ranks.sum(levels) * unit
        free_energies, occupations = zip(
            *(_smeared(levels[split:], dense[1], count, width) for width in WIDTHS), strict=True
        )
        mixed, (by_level, by_unit) = _mixed(count, levels[:split], used[1], unit)
        energy += EXTRAPOLATION @ free_energies - [mixed, 0]
        dense_factors = np.tensordot(EXTRAPOLATION, occupations, 1)
        factors = np.hstack([[-by_level, 0 * by_level], dense_factors])
        own = np.zeros_like(gradient)
        for index, columns in states.items():
            where = bands.fits, bands.at(twists[index]), spin
            own += np.asarray(_level_gradient(bands.orbitals, *where, columns, factors[:, index]))
        gradient += ranks.sum(own)
        size = volume(bands.cell)
        gradient[0, -6:-3] -= by_unit * jax.grad(temperature)(size) * size
        edges.append(levels[split:, count].min() - levels[split:, count - 1].max())
    energy, gradient = 2 / len(counts) * energy, 2 / len(counts) * gradient @ projector
    gap = max(min(edges, default=0.0), 0.0)
    errors = abs(energy[1]), abs(gradient[1])
    return OneBody(Estimate(energy[0], errors[0]), Estimate(gradient[0], errors[1]), gap)


def _smeared(
    levels: np.ndarray, weights: np.ndarray, count: int, width: float
) -> tuple[float, np.ndarray]:
    """The free energy of `count` electrons in levels (T, n), and its derivatives in them."""

    def occupations(fermi: float) -> np.ndarray:
        return weights[:, None] * erfc((levels - fermi) / width) / 2

    fermi = brentq(lambda x: occupations(x).sum() - count, levels.min() - 1, levels.max() + 1)
    entropy = weights @ np.exp(-(((levels - fermi) / width) ** 2)).sum(1) / (2 * np.sqrt(np.pi))
    return np.sum(occupations(fermi) * levels) - width * entropy, occupations(fermi)


@kernel()
def _mixed(count: int, levels: Array, weights: Array, unit: Array) -> tuple:
    """The mean energy of the occupations, and its derivatives in the levels and the temperature."""

    def at_twist(levels: Array, unit: Array) -> Array:
        return occupations.mean_level((levels[count - 1] - levels) / unit, levels, count)

    def mean(levels: Array, unit: Array) -> Array:
        return weights @ jax.vmap(at_twist, (0, None))(levels, unit)

    return jax.value_and_grad(mean, (0, 1))(levels, unit)


@kernel()
def _level_gradient(
    orbitals: BlochOrbitals, fits: Array, at: Geometry, spin: Array, states: Array, factors: Array
) -> Array:
    """d/dp of factors (2, n) times the levels of the states (B, n), as (2, p) in Ha."""

    def levels(change: Array) -> Array:
        there = deform(change, jnp.zeros((0, 3)), at)[1]
        applied = orbitals.hamiltonian(fits, there, spin, states)
        return jnp.sum((states.conj() * applied).real, 0) * temperature(cell_volume(there.cell))

    pull_back = jax.vjp(levels, jnp.zeros(coordinate_count(at)))[1]
    return jax.lax.map(lambda each: pull_back(each)[0], factors)
