"""The Coulomb energy of electrons and nuclei, and its explicit derivatives.

In a periodic cell it is the Ewald sum, with a neutralising background:

    V = sum_{i<j, T} q_i q_j erfc(kappa r) / r
        + (2 pi / volume) sum_G exp(-G^2 / 4 kappa^2) |rho_G|^2 / G^2
        - kappa / sqrt(pi) sum q_i^2 - pi Q^2 / (2 volume kappa^2)

A molecule is the case kappa = 0, with one image and no G.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core import lattice
from qmcmd.core.kernels.arrays import computed_once, dot
from qmcmd.core.kernels.pairs import Pairs, cell_inverse, cell_volume, own_images, pairs, screened
from qmcmd.core.kernels.types import AnyArray, Array, Geometry
from qmcmd.core.kernels.waves import WaveBox
from qmcmd.core.lattice import Triple

WAVE_COST = 0.4, 0.015  # the time of one wave, and of each electron in it, in real-space terms
STRAIN_MARGIN = 1.05  # extra wave vectors, so that a slightly strained cell needs no new plan


class CoulombEnergy(NamedTuple):
    energy: Array
    virial: Array  # (3, 3): dV / d(strain)
    smooth_forces: Array  # (M, 3): all but the short-range force of the electrons
    electron_forces: Array  # (N, 3)
    spacings: Array  # (M,): from each nucleus to the nearest other, or to its own image
    electron_pairs: Pairs
    nucleus_pairs: Pairs  # electron minus nucleus
    kappa: Array | None  # None in a molecule
    reach: Array | None  # the pairs hold every image within this distance


@dataclass(frozen=True)
class Coulomb:
    """Which images and wave vectors are summed. Both sums end where exp(-decay^2) is reached."""

    charges: tuple[int, ...]
    images: Triple = (1, 1, 1)
    miller: tuple[Triple, ...] = ()
    decay: float = 0.0

    @classmethod
    def plan(cls, charges: tuple[int, ...], cell: np.ndarray | None, tolerance: float) -> "Coulomb":
        """The cheapest split with an error below `tolerance` Ha per electron, in a reduced cell."""
        if cell is None:
            return cls(charges)
        decay = math.sqrt(-math.log(tolerance / max(charges)))
        widths = lattice.widths(cell)

        def cost(reach: float) -> float:
            waves = lattice.volume(cell) * (2 * decay**2 / reach) ** 3 / (12 * np.pi**2)
            images = math.prod(lattice.image_counts(cell, reach))
            pair_count = images * sum(charges) * (sum(charges) + len(charges))
            return pair_count + waves * (WAVE_COST[0] + WAVE_COST[1] * sum(charges))

        reach = min(np.outer(widths / 2, np.arange(1, 25)).ravel().tolist(), key=cost)
        miller = lattice.half_sphere(cell, STRAIN_MARGIN * 2 * decay**2 / reach)
        return cls(charges, lattice.image_counts(cell, reach), miller, decay)

    def covers(self, cell: np.ndarray | None) -> bool:
        """Whether the tolerance still holds in a cell that has changed."""
        if cell is None:
            return True
        reach = np.min(np.array(self.images) * lattice.widths(cell)) / 2
        return set(lattice.half_sphere(cell, 2 * self.decay**2 / reach)) <= set(self.miller)

    def reach(self, cell: Array | None) -> Array | None:
        """The images hold every pair within this distance."""
        if cell is None:
            return None
        return jnp.min(np.array(self.images) / jnp.linalg.norm(cell_inverse(cell), axis=0)) / 2

    def evaluate(self, electrons: Array, geometry: Geometry) -> CoulombEnergy:
        """For electrons (N, 3). The compiler drops whatever the caller does not use."""
        nuclei, cell = geometry.nuclei, geometry.cell
        charges = np.array(self.charges, float)
        reach = self.reach(cell)
        kappa = None if reach is None else self.decay / reach
        between_electrons = pairs(electrons, None, cell, self.images)
        to_nuclei = pairs(electrons, nuclei, cell, self.images)
        ee = _real_space(between_electrons, np.array(0.5), kappa)
        en = _real_space(to_nuclei, -charges[:, None], kappa)
        between_nuclei = pairs(nuclei, None, cell, self.images)
        nn = _real_space(between_nuclei, np.outer(charges, charges / 2), kappa)
        on_electrons, nearest = 2 * ee[2] + en[2], between_nuclei.squares.min((0, 1))
        energy, virial, forces = ee[0] + en[0] + nn[0], ee[1] + en[1] + nn[1], 2 * nn[2]
        if cell is not None and kappa is not None:
            long = self._reciprocal_space(electrons, geometry, kappa)
            # A charge's own images add energy and stress, but never a force.
            squares, own_pairs = charges @ charges + len(electrons), own_images(cell, self.images)
            own = _real_space(own_pairs, np.array(squares / 2), kappa)
            energy, virial = energy + long[0] + own[0], virial + long[1] + own[1]
            forces, on_electrons = forces + long[2], on_electrons + long[3]
            nearest = jnp.minimum(nearest, own_pairs.squares.min())
        geometric = jnp.sqrt(nearest), between_electrons, to_nuclei, kappa, reach
        return CoulombEnergy(energy, virial, forces, on_electrons, *geometric)

    def _reciprocal_space(
        self, electrons: Array, geometry: Geometry, kappa: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Energy, virial, and the forces on nuclei and on electrons."""
        charges, volume = np.array(self.charges, float), cell_volume(geometry.cell)
        box = WaveBox.around(self.miller)
        g = box.vectors(geometry.cell)
        squares = jnp.where(box.inside, dot(g, g), 1)
        weights = _wave_weights(squares, box.inside, volume, kappa)

        def net_charge(nuclei: Array, electrons: Array) -> Array:
            of_electrons = box.density(electrons, np.ones(len(electrons)), geometry.cell)
            return box.density(nuclei, charges, geometry.cell) - of_electrons

        density, pull_back = jax.vjp(net_charge, geometry.nuclei, electrons)
        terms = box.power(weights, density)
        background = -np.pi * (charges.sum() - len(electrons)) ** 2 / (2 * volume * kappa**2)
        own = -kappa / math.sqrt(math.pi) * (charges @ charges + len(electrons))
        stretch = g[:, None] * g * (2 / squares + 1 / (2 * kappa**2))
        virial = jnp.tensordot(stretch, terms, 3) - (terms.sum() + background) * jnp.eye(3)
        forces, on_electrons = pull_back(-2 * weights[:, :, None] * density)
        return terms.sum() + background + own, virial, forces, on_electrons


@computed_once
def _wave_weights(squares: Array, summed: np.ndarray, volume: Array, kappa: Array) -> Array:
    return 4 * np.pi / volume * jnp.exp(-squares / (4 * kappa**2)) / squares * summed


def _real_space(found: Pairs, charges: AnyArray, kappa: Array | None) -> tuple[Array, Array, Array]:
    """Energy, virial (3, 3) and forces (T, 3) on the targets."""
    inverse, v, e = found.evaluate(screened, kappa)
    return found.central_sums(charges * v, charges * (v + 2 * e) * inverse**2)
