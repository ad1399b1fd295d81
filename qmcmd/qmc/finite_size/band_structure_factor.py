"""The fluctuating structure factor of the bands, and its derivatives.

    S_0(q) = 1 - sum_k sum_ij f_ik f_j,k+q |<j, k + q| exp(i q . r) |i, k>|^2 / (8 n)

The n electrons of each spin have a Gaussian smearing f. The eight twists k are those of the cell's
2 x 2 x 2 repeat, so q may be any wave vector of that repeat.
"""

import math

import numpy as np
from scipy.special import erfcinv

from qmcmd.core import lattice
from qmcmd.qmc.finite_size.band_energy import BandModel, smeared
from qmcmd.qmc.wavefunction.orbitals.spectrum import exponentials

# The states at -k are the conjugates of these.
QUARTERS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]])
TWISTS = np.stack([QUARTERS / 4] * 2, axis=1)
# Of the free electrons' Fermi energy, times the cube root of n. With less, so few twists leave
# shell effects in a metal.
SMEARING = 0.24
SPARE = 6  # bands, beyond those that the smearing would reach in a gas


class BandStructureFactor:
    """Of one spin. Wave vectors (Q, 3) are given by their Miller indices in the repeat."""

    def __init__(self, bands: BandModel, spin: int) -> None:
        self._bands, self._spin, self._count = bands, spin, bands.orbitals.band_counts[spin]
        half = np.array(bands.orbitals.miller)
        self._miller = np.vstack([[0, 0, 0], half, -half])
        size = len(self._miller)
        levels, states = zip(*bands.lowest(size, TWISTS, spin), strict=True)
        self._levels, self._states = np.array(levels, float), np.array(states)
        smearing = SMEARING / np.cbrt(self._count)
        self._kept = min(math.ceil((1 + 3 * smearing) ** 1.5 * self._count) + SPARE, size)
        fermi = (6 * np.pi**2 * self._count / lattice.volume(bands.cell)) ** (2 / 3) / 2
        self._width, kept = smearing * fermi, self._levels[:, : self._kept]
        self._filled = 4 * smeared(kept, np.full(4, 1 / 4), self._count, self._width)[1]
        self._waves = exponentials(size).astype(np.complex64)
        lowest = self._states[..., : self._kept]
        amplitudes = [self._waves.conj().T @ each for each in (*lowest, *lowest.conj())]
        # The last row stands for all waves outside the basis.
        self._amplitudes = np.pad(amplitudes, ((0, 0), (0, 1), (0, 0)))
        self._edge = np.abs(half).max() + 1
        self._rows = np.full((2 * self._edge + 1,) * 3, size)
        self._rows[tuple(self._miller.T)] = np.arange(size)

    def values(self, waves: np.ndarray) -> np.ndarray:
        def exchange(wave: np.ndarray) -> float:
            squares = np.abs(self._overlaps(wave)[1]) ** 2
            return float(np.sum(squares * self._filled[:, None]))

        return 1 - np.array([exchange(q) + exchange(-q) for q in waves]) / (8 * self._count)

    def gradient(self, waves: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """d/dp (p,) of the values times `factors` (Q,), by first-order perturbation theory."""
        # The derivative in each twist's density matrix, applied to its kept states.
        applied = np.zeros_like(self._amplitudes[:4, :-1])
        for wave, factor in zip([*waves, *-waves], [*factors, *factors], strict=True):
            shifted, overlaps = self._overlaps(wave)
            applied -= shifted @ (overlaps * np.float32(factor / (4 * self._count)))
        adjoint = np.stack([self._waves @ each for each in applied]).conj()
        by_density = (self._states.mT @ adjoint).conj()

        by_hamiltonian, own = by_density * self._divided_differences(), np.arange(self._kept)
        by_hamiltonian[:, self._kept :] *= 2  # for the elements above the diagonal
        by_level, slopes = by_hamiltonian[:, own, own].real, self._slopes()
        by_level -= slopes * by_level.sum() / (slopes.sum() - 1e-30)  # the Fermi level follows
        by_hamiltonian[:, own, own] = by_level

        kets, bras = self._states[..., own], self._states @ by_hamiltonian.astype(np.complex64)
        (total,) = self._bands.gradient(TWISTS, self._spin, kets, np.ones((1, 4, len(own))), bras)
        total[-6:-3] += 2 / 3 * np.sum(by_level * self._levels[:, own])  # so does the smearing
        return total

    def _overlaps(self, wave: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """sqrt(f_j) exp(-i q . r) |j, k + q> (4, B, j), and its overlaps (4, j, i) with |i, k>."""
        partners = QUARTERS * (1 - 2 * (wave % 2))
        signs = partners[:, :1]
        index = np.argmax(signs * partners @ QUARTERS.T, axis=1)
        miller = self._miller + ((QUARTERS + 2 * wave - partners) // 4)[:, None]
        rows = self._rows[tuple(np.clip(miller, -self._edge, self._edge).T)].T
        shifted = self._amplitudes[index[:, None] + 4 * (signs < 0), rows]
        shifted *= np.sqrt(self._filled[index, None], dtype=np.float32)
        return shifted, shifted.conj().mT @ self._amplitudes[:4, :-1]

    def _slopes(self) -> np.ndarray:
        """df / de (4, kept)."""
        return -np.exp(-(erfcinv(2 * self._filled) ** 2)) / (np.sqrt(np.pi) * self._width)

    def _divided_differences(self) -> np.ndarray:
        """(f_a - f_i) / (e_a - e_i) as (4, B, kept)."""
        filled = np.pad(self._filled, ((0, 0), (0, len(self._miller) - self._kept)))
        gaps = self._levels[..., None] - self._levels[:, None, : self._kept]
        close = np.abs(gaps) < 1e-3 * self._width
        quotients = (filled[..., None] - self._filled[:, None]) / np.where(close, 1, gaps)
        return np.where(close, self._slopes()[:, None], quotients)
