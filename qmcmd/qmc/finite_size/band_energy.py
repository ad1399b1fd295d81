"""The energy of the learned bands on a grid of twists, and its derivatives.

It is a function of the levels e_n, so dE/dp = sum_n (dE/de_n) <n| dH/dp |n> (Hellmann and Feynman).
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from qmcmd.core.kernels import compiler
from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.pairs import cell_volume
from qmcmd.core.kernels.types import Array, Geometry
from qmcmd.core.lattice import volume
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals, temperature
from qmcmd.qmc.wavefunction.orbitals.spectrum import spectra
from qmcmd.qmc.wavefunction.response import coordinate_count, deform

TWISTS_AT_ONCE = 4, 16  # on a CPU and a GPU; they share the potential's derivative


class BandModel(NamedTuple):
    """Its basis must hold the waves of all the twists that it is given."""

    orbitals: BlochOrbitals
    fits: np.ndarray
    nuclei: np.ndarray
    cell: np.ndarray

    def at(self, twist: np.ndarray) -> Geometry:
        return Geometry(self.nuclei, self.cell, twist)

    def lowest(
        self, count: int, twists: np.ndarray, spin: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Levels (n,) in Ha, and states (B, n), at each of the twists (T, 2, 3)."""
        unit, cell = float(temperature(volume(self.cell))), self.at(np.zeros((2, 3)))
        for levels, states in spectra(self.orbitals, self.fits, cell, twists, spin, count):
            yield levels * unit, np.asarray(states)

    def gradient(
        self,
        twists: np.ndarray,
        spin: int,
        states: list[np.ndarray] | np.ndarray,
        factors: np.ndarray,
        bras: np.ndarray | None = None,
    ) -> np.ndarray:
        """d/dp (r, p) of the sums of the levels times `factors` (r, T, n), in Ha.

        With `bras` (T, B, n), Re <bra| H |state> takes the place of each level.
        """
        total = np.zeros((len(factors), coordinate_count(self.at(np.zeros((2, 3))))))
        at_once = TWISTS_AT_ONCE[bool(compiler.gpu_memory())]
        for first in range(0, len(twists), at_once):
            wanted = first + np.arange(at_once)
            own = wanted % len(twists)
            weights = factors[:, own] * (wanted == own)[:, None]
            kets = np.stack([states[n] for n in own])
            where = self.fits, self.at(twists[own]), spin, kets if bras is None else bras[own], kets
            total += np.asarray(_level_gradient(self.orbitals, *where, weights))
        return total


def smeared(
    levels: np.ndarray, weights: np.ndarray, count: float, width: float
) -> tuple[float, np.ndarray]:
    """The free energy of `count` electrons in levels (T, n), and its derivatives in them."""

    def occupations(fermi: float) -> np.ndarray:
        return weights[:, None] * erfc((levels - fermi) / width) / 2

    fermi = brentq(lambda x: occupations(x).sum() - count, levels.min() - 1, levels.max() + 1)
    entropy = weights @ np.exp(-(((levels - fermi) / width) ** 2)).sum(1) / (2 * np.sqrt(np.pi))
    return np.sum(occupations(fermi) * levels) - width * entropy, occupations(fermi)


@kernel()
def _level_gradient(
    orbitals: BlochOrbitals,
    fits: Array,
    at: Geometry,
    spin: Array,
    bras: Array,
    kets: Array,
    factors: Array,
) -> Array:
    """`at` has several twists, and `bras` and `kets` (T, B, n) the states of each."""

    def levels(change: Array) -> Array:
        there = deform(change, jnp.zeros((0, 3)), at)[1]

        def at_twist(twist: Array, bra: Array, ket: Array) -> Array:
            applied = orbitals.hamiltonian(fits, there._replace(twist=twist), spin, ket)
            return jnp.sum((bra.conj() * applied).real, 0)

        return jax.vmap(at_twist)(at.twist, bras, kets) * temperature(cell_volume(there.cell))

    pull_back = jax.vjp(levels, jnp.zeros(coordinate_count(at)))[1]
    return jax.lax.map(lambda each: pull_back(each)[0], factors)
