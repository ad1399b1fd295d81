"""Stochastic velocity rescaling (Bussi, Donadio and Parrinello, J. Chem. Phys. 126, 014101).

One factor on all momenta samples the canonical ensemble and drags no atom, so it leaves diffusion
as it is. The kinetic energy K of n degrees of freedom becomes, with c = exp(-dt / RELAXATION),

    K' = (sqrt(c K) + sqrt((1 - c) T / 2) xi)^2 + (1 - c) T / 2 chi^2_(n - 1)
"""

import numpy as np
from ase import Atoms, units

RELAXATION = 25 * units.fs


def rescale_momenta(
    atoms: Atoms,
    freedom: int,
    drifts: np.ndarray,
    temperature: float,
    timestep: float,
    random: np.random.Generator,
) -> None:
    """In ASE's units, with the temperature in eV.

    `drifts` (3 M, n) are the mass-weighted motions among the degrees of `freedom` that exchange no
    energy with the others. They get a factor of their own, or their share would hardly change.
    """
    roots, kept = np.sqrt(atoms.get_masses())[:, None], np.exp(-timestep / RELAXATION)
    scaled, added = (atoms.get_momenta() / roots).ravel(), (1 - kept) * temperature / 2
    drift, total = drifts @ (scaled @ drifts), np.zeros_like(scaled)
    for part, count in (scaled - drift, freedom - drifts.shape[1]), (drift, drifts.shape[1]):
        if count and (kinetic := part @ part / 2):
            along = np.sqrt(kept * kinetic) + np.sqrt(added) * random.standard_normal()
            across = added * 2 * random.standard_gamma((count - 1) / 2)
            total += part * np.sqrt((along**2 + across) / kinetic)
    atoms.set_momenta(total.reshape(-1, 3) * roots, apply_constraint=False)
