"""The plane waves of a cell's orbitals: all that the one-body Hamiltonian couples."""

import jax.numpy as jnp
import numpy as np

from qmcmd.core import lattice
from qmcmd.core.ions import Ion, Ions
from qmcmd.core.kernels.types import Array
from qmcmd.core.lattice import Triple
from qmcmd.qmc.wavefunction.orbitals.pseudo_atom import pseudo_atom

MOST_WAVES = 1000  # pairs +-G; keeps the eigenproblem of a cell with much vacuum affordable
EXTRA_WAVES = 12  # pairs beyond the number of bands, at least


def atomic_wave(ions: Ions) -> float:
    """The wave vector of the tightest valence shell, in 1 / bohr."""

    def of(ion: Ion) -> float:
        by_charge = 1.15 * ion.valence**0.4
        return min(by_charge, 3.5 / pseudo_atom(ion).size) if ion.potential else by_charge

    return max(map(of, set(ions)))


def largest_wave(ions: Ions, bands: int, cutoff: float, volume: Array | float) -> Array:
    """`cutoff` Fermi wave vectors, and enough for the tightest valence shell, in 1 / bohr.

    It follows from the volume alone, so the orbitals do not remember the cell they began in.
    """

    def holding(pairs: float) -> Array | float:
        return (12 * np.pi**2 * pairs / volume) ** (1 / 3)

    fermi, atomic = holding(bands / 2), atomic_wave(ions)
    affordable = jnp.maximum(holding(MOST_WAVES), 2 * fermi)
    wanted = jnp.minimum(cutoff * jnp.maximum(fermi, atomic), affordable)
    return jnp.maximum(wanted, holding(bands + EXTRA_WAVES))


def waves_within(
    cell: np.ndarray, radius: float, twists: np.ndarray, bands: int = -EXTRA_WAVES
) -> tuple[Triple, ...]:
    """One of each pair +-G with |G + k| < radius at any twist (..., 3), and enough for `bands`."""
    reciprocal = lattice.reciprocal(cell)
    shifts = twists.reshape(-1, 3) @ reciprocal
    outer = radius + np.linalg.norm(shifts, axis=1).max()
    while len(miller := lattice.half_sphere(cell, outer)) < bands + EXTRA_WAVES:
        outer *= 1.1
    waves = np.reshape(miller, (-1, 3)) @ reciprocal
    squares = np.sum(waves**2, 1)[:, None] - 2 * np.abs(waves @ shifts.T) + np.sum(shifts**2, 1)
    needed = squares.min(1) < radius**2
    needed[: bands + EXTRA_WAVES] = True
    return tuple(wave for wave, keep in zip(miller, needed, strict=True) if keep)
