"""How an insulator's binding changes with its volume, from the occupied bands.

The virial theorem takes the energy of an excitation to scale as 1 / length^2. That is about true of
a covalent crystal, but the electrons of a molecular one hardly feel the cell. The bands tell
their own part of the change:

    S_0(G) = 1 - sum_ij |<i| exp(i G . r) |j>|^2 / n,      (2 E)^2 = (G^2 / S_0)^2 - (G^2 / S_gas)^2
"""

import numpy as np

from qmcmd.core import lattice
from qmcmd.qmc.finite_size.band_energy import BandModel
from qmcmd.qmc.finite_size.plasmon import Plasmon
from qmcmd.qmc.wavefunction.orbitals.spectrum import exponentials, spectrum

MEAN_VALUE_TWIST = np.full((2, 3), 0.25)
STEP = 0.01  # in the logarithm of all lengths


def stiffening(bands: BandModel, gas: Plasmon) -> float:
    """d (E / w_p)^2 / d log(volume), beyond the virial theorem's. `gas` has no binding."""
    if gas.metallic > 0.999:
        return 0.0
    smaller, larger = (_squared_energy(bands, gas, np.exp(step)) for step in (-STEP, STEP))
    return float((larger - smaller) / (6 * STEP * 16 * np.pi * gas.density))


def _squared_energy(bands: BandModel, gas: Plasmon, scale: float) -> float:
    """(2 E)^2 scale^4 in the scaled cell, as a mean over its three shortest waves."""
    orbitals, half = bands.orbitals, np.array(bands.orbitals.miller)
    there = bands._replace(nuclei=scale * bands.nuclei, cell=scale * bands.cell)
    spin = int(np.argmax(orbitals.band_counts))
    count = orbitals.band_counts[spin]
    states = spectrum(orbitals, bands.fits, there.at(MEAN_VALUE_TWIST), spin).states[:, :count]
    waves = half[:3]
    factors = [structure_factor(np.asarray(states), half, wave) for wave in waves]
    k = np.linalg.norm(waves @ lattice.reciprocal(bands.cell), axis=1)
    return float(np.mean(k**4 * (np.array(factors) ** -2 - gas.of_orbitals(k) ** -2)))


def structure_factor(states: np.ndarray, half: np.ndarray, wave: np.ndarray) -> float:
    """S_0 of the determinant of `states` (B, n), whose basis has the Miller indices `half`."""
    amplitudes = exponentials(len(states)).conj().T @ states
    miller = np.vstack([[0, 0, 0], half, -half])
    after, before = np.nonzero(np.all(miller[:, None] == miller + wave, axis=-1))
    overlaps = amplitudes[after].conj().T @ amplitudes[before]
    return float(1 - np.sum(np.abs(overlaps) ** 2) / states.shape[1])
