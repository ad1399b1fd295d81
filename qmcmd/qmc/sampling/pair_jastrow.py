"""A pair Jastrow factor of a cell, fitted to what the neural wave function adds to its bands.

    J = sum over pairs of  sum_n c_n f_n(r)  +  sum_G sum_m d_m g_m(G) cos(G . x)

Equal spins, opposite spins, and the electrons with each element have coefficients of their own.
On average the backflow acts as a pair term too. Fitting that leaves a quarter of the variance of
log |Psi|^2 at 128 atoms that the Jastrow factor alone would.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.ions import species
from qmcmd.core.kernels.arrays import materialise, product
from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.kernels.pairs import cell_volume, pairs
from qmcmd.core.kernels.placement import on_device
from qmcmd.core.kernels.stacks import first_twist, twist_count
from qmcmd.core.kernels.types import AnyArray, Array, Geometry, State, with_precision
from qmcmd.core.kernels.waves import plane_waves, wave_vectors
from qmcmd.qmc.sampling.sampler import Point, Target
from qmcmd.qmc.wavefunction import long_range
from qmcmd.qmc.wavefunction.determinants import Block, log_mixture
from qmcmd.qmc.wavefunction.neural import NeuralWaveFunction
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals

POLYNOMIALS = 7
FITTED_ELECTRONS = 200  # of as many walkers as that takes
WAVES = 0.4  # for each electron; the longest are kept
ORBITAL_WAVES = 0.5  # of the bands' waves; at 128 atoms 0.3 loses a seventh of the accepted moves
SAME, OPPOSITE, ELEMENTS = range(3)


class PairJastrow(NamedTuple):
    model: NeuralWaveFunction
    geometry: Geometry  # in the model's precision
    coefficients: Array  # (kinds, POLYNOMIALS + long_range.BASIS_SIZE)

    def between(self, kind: int, points: Array) -> Array:
        """u (n, n) of each pair of points (n, 3). The diagonal has no meaning."""
        waves = self._waves(points)
        far = product(waves * self._weights(kind), waves.T)
        return self._short_range(kind, points, None) + far

    def felt(self, points: Array, opposite: Array) -> Array:
        """(n,): their pairs with the electrons of the `opposite` spin, and with the nuclei."""
        nuclei = [self.geometry.nuclei[each] for each in species(self.model.orbitals.ions)[1]]
        groups = [(k, x) for k, x in enumerate([opposite, *nuclei], OPPOSITE) if len(x)]
        field = sum(self._weights(kind) * self._waves(x).sum(0) for kind, x in groups)
        near = sum(self._short_range(kind, points, x).sum(0) for kind, x in groups)
        return near + self._waves(points) @ field

    def total(self, electrons: Array) -> Array:
        up, down = jnp.split(electrons, [self.model.orbitals.spins[0]])
        within = sum(jnp.triu(self.between(SAME, x), 1).sum() for x in (up, down) if len(x))
        return within + self.felt(up, down).sum() + self.felt(down, up[:0]).sum()

    @property
    def rs(self) -> Array:
        volume = cell_volume(self.geometry.cell) / sum(self.model.orbitals.spins)
        return (3 * volume / (4 * np.pi)) ** (1 / 3)

    @property
    def _wave_vectors(self) -> Array:
        count = math.ceil(WAVES * sum(self.model.orbitals.spins))
        return wave_vectors(self.model.long_waves[:count], self.geometry.cell)

    def _waves(self, points: Array) -> Array:
        return materialise(jnp.hstack(plane_waves(points, self._wave_vectors)))

    def _weights(self, kind: int) -> Array:
        basis = long_range.radial_basis(self._wave_vectors, self.rs, sum(self.model.orbitals.spins))
        return jnp.tile(self.coefficients[kind, POLYNOMIALS:] @ basis, 2)

    def _short_range(self, kind: int, targets: Array, sources: Array | None) -> Array:
        """(sources, targets): a polynomial in r that ends, with its derivative, at the reach."""
        squares = pairs(targets, sources, self.geometry.cell, self.model.images).squares
        t = jnp.minimum(jnp.sqrt(squares) / (self.model.settings.reach * self.rs), 1)
        polynomial = jnp.polyval(self.coefficients[kind, :POLYNOMIALS], 2 * t - 1)
        return materialise(polynomial * (1 - t) ** 2).sum(0)


def coarse_blocks(
    model: NeuralWaveFunction, state: State, electrons: Array, geometry: Geometry
) -> list[Block]:
    """The bands on their longest waves alone. J stands in for the others, at far less cost."""
    assert isinstance(model.orbitals, BlochOrbitals)
    miller = model.orbitals.miller
    kept = max(math.ceil(ORBITAL_WAVES * len(miller)), state.bands[0].shape[1])
    cosines = np.arange(1, 1 + len(miller))[kept:]
    dropped = np.r_[cosines, cosines + len(miller)]
    bands = tuple(jnp.delete(each, dropped, 0) for each in state.bands)
    coarse = replace(model, orbitals=replace(model.orbitals, miller=miller[:kept]))
    return coarse.factors(state._replace(bands=bands), electrons, geometry)[2]


def fit(target: Target, point: Point) -> AnyArray:
    """The coefficients, by least squares on the gradients at a few walkers of the first twist."""
    walkers, electrons, _ = point.electrons.shape
    count = min(math.ceil(FITTED_ELECTRONS / electrons), walkers // twist_count(target.geometry))
    table = np.asarray(_gradients(*target, point.electrons[:count], point.drift[:count]))
    rows = table[np.isfinite(table).all(-1)].astype(float)
    found = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-5)[0]
    return on_device(found.reshape(-1, POLYNOMIALS + long_range.BASIS_SIZE).astype(table.dtype))


@kernel()
def _gradients(
    model: NeuralWaveFunction, state: State, geometry: Geometry, electrons: Array, drifts: Array
) -> Array:
    """(W, N, 3, terms + 1): of each term of J, and then of log |Psi| less its bare determinants.

    An electron counts less as it nears a node of either.
    """
    state, geometry = first_twist(state, geometry)
    rounded, electrons = with_precision((geometry, electrons), model.settings.precision)
    kinds = ELEMENTS + len(set(model.orbitals.ions))
    zeros = jnp.zeros((kinds, POLYNOMIALS + long_range.BASIS_SIZE), electrons.dtype)

    def of_walker(x: Array, exact: Array) -> Array:
        terms = jax.jacfwd(lambda c: jax.grad(PairJastrow(model, rounded, c).total)(x))(zeros)
        bare = jax.grad(lambda y: log_mixture(coarse_blocks(model, state, x, geometry), y)[0])(x)
        table = jnp.dstack([terms.reshape(*x.shape, -1), exact - bare])
        return table / (1 + jnp.sum(exact**2 + bare**2, 1))[:, None, None]

    return over_walkers(of_walker, electrons, drifts)
