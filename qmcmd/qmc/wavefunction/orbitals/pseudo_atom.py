"""The spherical, neutral atom of a pseudopotential, with local exchange.

It only shapes basis functions and starting values: no energy of it enters a result. Radial
functions R(r) are normalised with r^2 dr, and expanded in Gaussians r^l exp(-alpha r^2).
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.integrate import cumulative_trapezoid

from qmcmd.core.ions import Ion
from qmcmd.core.pseudopotentials import radial

RADII = np.geomspace(2e-3, 60, 700)  # bohr
VOLUMES = RADII**3 * np.log(RADII[1] / RADII[0])  # r^2 dr
SHELLS = (0, 2), (0, 2), (1, 6), (0, 2), (1, 6)  # l and capacity of 1s to 3p
EXCHANGE = 0.8  # Slater's alpha
PRIMITIVES = 12


class PseudoAtom(NamedTuple):
    ion: Ion
    screening: np.ndarray  # the electrons' Hartree and exchange potential at RADII
    size: float  # <r> of the outer s shell, in bohr

    def potential(self, order: int | None = None) -> np.ndarray:
        """What an electron of that angular momentum feels; by default the local part."""
        assert self.ion.potential is not None
        _, terms, channels = self.ion.potential
        terms += channels[order] if order is not None and order < len(channels) else ()
        return self.screening - self.ion.charge / RADII + radial(terms, RADII**2)

    @property
    def exponents(self) -> np.ndarray:
        """From the atom's tail to the steepest term of its core."""
        assert self.ion.potential is not None
        _, local, channels = self.ion.potential
        steepest = max(alpha for _, alpha, _ in sum(channels, local))
        return np.geomspace(0.08 / self.size**2, min(1.5 * steepest, 100), PRIMITIVES)

    def states(self, order: int, wall: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Levels, and columns of the Gaussians' coefficients, with a confining `wall` added."""
        return eigenstates(*gaussians(self.exponents, order), order, self.potential(order) + wall)


def gaussians(exponents: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Values and derivatives (RADII, n)."""
    r = RADII[:, None]
    values = r**order * np.exp(-exponents * r**2)
    return values, values * (order / r - 2 * exponents * r)


def eigenstates(
    values: np.ndarray, gradients: np.ndarray, order: int, potential: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the radial equation, in the span of some functions."""
    weighted, barrier = values.T * VOLUMES, order * (order + 1) / (2 * RADII**2)
    hamiltonian = gradients.T * VOLUMES @ gradients / 2 + weighted * (potential + barrier) @ values
    scale = np.sum(weighted.T * values, axis=0) ** -0.5
    norms, directions = np.linalg.eigh(weighted @ values * np.outer(scale, scale))
    kept = norms > 1e-7
    basis = scale[:, None] * directions[:, kept] / np.sqrt(norms[kept])
    levels, states = scipy.linalg.eigh(basis.T @ hamiltonian @ basis)
    states = basis @ states
    return levels, states * np.sign(VOLUMES * RADII**-3 @ values @ states)


def occupations(ion: Ion) -> list[list[int]]:
    """Electrons in the valence shells of l = 0 and of l = 1, from the lowest."""
    found: list[list[int]] = [[], []]
    below = 0
    for order, capacity in SHELLS:
        if ion.element - ion.charge <= below < ion.element:
            found[order].append(min(capacity, ion.element - below))
        below += capacity
    return found


@functools.cache
def pseudo_atom(ion: Ion) -> PseudoAtom:
    atom = PseudoAtom(ion, ion.charge / np.hypot(RADII, 1), 4 / np.sqrt(ion.charge))
    for _ in range(60):
        density, sizes = np.zeros_like(RADII), []
        for order, counts in enumerate(occupations(ion)):
            shells = gaussians(atom.exponents, order)[0] @ atom.states(order)[1][:, : len(counts)]
            density += shells**2 @ counts
            sizes += list(VOLUMES * RADII @ shells**2)[-1:]
        inside = cumulative_trapezoid(density * RADII**3, np.log(RADII), initial=0)
        outside = cumulative_trapezoid(density * RADII**2, np.log(RADII), initial=0)
        exchange = -1.5 * EXCHANGE * (3 * density / (4 * np.pi**2)) ** (1 / 3)
        screening = ion.charge / inside[-1] * inside / RADII + outside[-1] - outside + exchange
        atom = PseudoAtom(ion, 0.7 * atom.screening + 0.3 * screening, sizes[0])
    return atom
