"""A smooth form for the structure factor, which carries the cell's few wave vectors on to k = 0.

k^2 / 2S is the mean energy of an excitation. In the random phase approximation its square is that
of the orbitals, plus that of the plasma frequency w_p:

    (k^2 / S)^2 = (k^2 / S_gas)^2 + (2 w_p)^2 [1 + binding h(k) - local_field q^2 / (q^2 + 4)]

S_gas is that of free electrons, and q = k / k_F. The two numbers are fitted. In an insulator the
binding is that of the orbitals, and h = 1. A metal screens completely, so its h falls to zero
below the cell's own wave vectors, and its orbitals count as free.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from qmcmd.core import lattice
from qmcmd.core.estimate import Estimate
from qmcmd.core.system import System

# Ha. A narrower gap screens almost as a metal does, and comes and goes from frame to frame.
SOFT_GAP = 0.1
FITTED_TO = 2.2  # Fermi wave vectors, where the weight of a measured value has faded to zero
PRIOR = np.array([1e-3, 5e-3])  # regularises the numbers, where a tiny cell cannot tell them


@dataclass(frozen=True)
class Plasmon:
    """For the valence electrons, in atomic units."""

    density: float
    polarization: float  # (up - down) / (up + down)
    cell_wave: float  # 2 pi / volume^(1/3)
    metallic: float  # from 0 to 1
    binding: float = 0.0
    local_field: float = 0.0

    @classmethod
    def of(cls, system: System, gap: float = 0.0) -> "Plasmon":
        """Before any fit, it is the electron gas's."""
        assert system.cell is not None
        valence, volume = sum(ion.valence for ion in system.ions), lattice.volume(system.cell)
        polarization = min(abs(system.spins[0] - system.spins[1]) / valence, 1)
        metallic = float(np.exp(-((gap / SOFT_GAP) ** 4)))
        return cls(valence / volume, polarization, 2 * np.pi / volume ** (1 / 3), metallic)

    @property
    def fermi_wave(self) -> float:
        return (3 * np.pi**2 * self.density) ** (1 / 3)

    def structure_factor(self, k: np.ndarray) -> np.ndarray:
        onset = k**2 / (k**2 + self.metallic * self.cell_wave**2)
        local = self.local_field * k**2 / (k**2 + 4 * self.fermi_wave**2)
        return self._stiffened(k, 1 + self.binding * onset - local)

    def of_orbitals(self, k: np.ndarray) -> np.ndarray:
        return self._stiffened(k, (1 - self.metallic) * max(self.binding, 0))

    def _stiffened(self, k: np.ndarray, plasmons: np.ndarray | float) -> np.ndarray:
        fractions = np.array([[1 + self.polarization], [1 - self.polarization]]) / 2 + 1e-12
        q = np.minimum(k / (self.fermi_wave * (2 * fractions) ** (1 / 3)), 2)
        gas = np.sum(fractions * (3 * q / 4 - q**3 / 16), axis=0)
        return np.maximum(gas**-2 + 16 * np.pi * self.density * plasmons / k**4, 0.25) ** -0.5

    def fitted(self, k: np.ndarray, measured: Estimate) -> tuple["Plasmon", list["Plasmon"]]:
        """The fit to S at lengths k (n,), and two that lie one independent error away from it.

        The weights favour small k, and depend on k alone. So noise does not bias the fit, and
        wave vectors that a symmetry relates count through their mean.
        """
        fade = np.maximum(1 - (k / (FITTED_TO * self.fermi_wave)) ** 2, 0) ** 2
        weights = fade / self.structure_factor(k) * self.fermi_wave / k

        def at(numbers: np.ndarray) -> Plasmon:
            return replace(self, binding=numbers[0], local_field=numbers[1])

        def misses(numbers: np.ndarray) -> np.ndarray:
            return np.r_[
                weights * (at(numbers).structure_factor(k) - measured.mean), PRIOR * numbers
            ]

        best = least_squares(misses, np.zeros(2), bounds=([-0.9, -np.inf], np.inf))
        response = np.linalg.pinv(best.jac)[:, : len(k)] * weights * measured.error
        directions, sizes, _ = np.linalg.svd(response, full_matrices=False)
        return at(best.x), [at(best.x + step) for step in (directions * sizes).T]
