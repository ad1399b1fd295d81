"""The forces of the two-body size correction, and its stress beyond the virial theorem.

The correction is the zero-point energy of the long density waves that the cell lacks. In the random
phase approximation each has

    h = (sqrt(e^2 + w_p^2) - e) / 2,      e = q^2 / 2 S_0(q)

where e is the mean energy of the orbitals' excitations. It rises as the nuclei bind the electrons
more tightly, so these waves pull a molecule together. The sum over the cell's waves is set against
that over its 2 x 2 x 2 repeat's, and extrapolated as 1 / volume.
"""

import numpy as np

from qmcmd.core import lattice
from qmcmd.core.lattice import ISOTROPIC, UNIT_STRAINS
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.finite_size.band_energy import BandModel
from qmcmd.qmc.finite_size.band_structure_factor import BandStructureFactor
from qmcmd.qmc.finite_size.plasmon import Plasmon
from qmcmd.qmc.finite_size.two_body import window

# Over the shortest lattice vector. The two sums agree on what a window of this width leaves out.
WINDOW, REACH = 5.0, 15.0
SHORTEST_WAVE = 2.5  # Fermi wave vectors, past which S_0 hardly changes
STEP = 1e-4  # of log q, in a central difference


def gradient(bands: BandModel, gas: Plasmon, ranks: Ranks) -> np.ndarray:
    """dE/dp (p,) in Ha, of the nuclei and the six strains. The ranks share the waves out.

    `two_body.py` has the rest of the stress: S_0 stays under a dilation, and e^2 less that of the
    `gas` stays under a shear. A metal gets no shear stress here, since on so few twists that of
    its Fermi surface would outweigh it.
    """
    length, repeat = np.linalg.norm(bands.cell, axis=1).min(), 2 * bands.cell
    reach = min(REACH / length, SHORTEST_WAVE * gas.fermi_wave)
    waves = np.array(lattice.half_sphere(repeat, reach), int).reshape(-1, 3)
    waves = waves[ranks.rank :: ranks.size]
    vectors = waves @ lattice.reciprocal(repeat)
    q = np.linalg.norm(vectors, axis=1)
    in_cell = np.all(waves % 2 == 0, axis=1)
    weights = 2 * np.where(in_cell, -1, 1 / 7) * window(q * length / WINDOW)

    counts = bands.orbitals.band_counts
    spins = [(n / sum(counts), BandStructureFactor(bands, s)) for s, n in enumerate(counts) if n]
    factor = sum(share * each.values(waves) for share, each in spins)
    e = q**2 / (2 * factor)
    by_e = weights * (e / np.sqrt(e**2 + 4 * np.pi * gas.density) - 1) / 2
    total = np.sum([share * each.gradient(waves, -by_e * e / factor) for share, each in spins], 0)

    below, above = ((k**2 / 2 / gas.of_orbitals(k)) ** 2 for k in np.outer([1 - STEP, 1 + STEP], q))
    by_log_q = by_e * (2 * e - (above - below) / (4 * STEP * e))
    shortening = np.einsum("qa,sab,qb->qs", vectors, UNIT_STRAINS, vectors) / q[:, None] ** 2
    dilation = ISOTROPIC * total[-6:-3].mean()
    shear = total[-6:] - dilation - by_log_q @ (shortening - ISOTROPIC / 3)
    return ranks.sum(np.r_[total[:-6], dilation + (1 - gas.metallic) * shear])
