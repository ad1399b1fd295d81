"""The energy of the shipped wave function's bands, with one Fermi level over a grid of twists.

The Hamiltonian is that of `orbitals/bloch.py`. Here each twist has only its own
plane waves and lowest levels, three times as fast as `finite_size/one_body.py`. The potential
is stronger, by the factor that gives the labels the highest evidence.
"""

import numpy as np
from ase.units import Bohr, Hartree
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import erfc

from qmcmd.core.lattice import UNIT_STRAINS, monkhorst_pack, reciprocal, volume
from qmcmd.io import hdf5
from qmcmd.qmc.engine.transfer import HYDROGEN_MODEL
from qmcmd.qmc.vmc.twists import even_grid

MODEL = hdf5.read(HYDROGEN_MODEL, "model")["model"]
SMEARING = 0.025  # Ha
STRENGTH, STRENGTH_POWER = 1.17, 0.28  # at rs 1.45, and of rs
SPAN = 1700  # twists times atoms, at least
STEP = 1e-5  # of strain


class Terms:
    """Of H = kinetic + fade x potential x fade, in atomic units, as functions of Miller indices."""

    def __init__(self, cell, count):
        self.waves, self.volume = reciprocal(cell), volume(cell)
        self.fermi = np.cbrt(3 * np.pi**2 * count / self.volume)
        self.largest = MODEL["network"]["plane_wave_cutoff"] * self.fermi
        rs = np.cbrt(9 * np.pi / 4) / self.fermi
        usual, trends = np.split(MODEL["parameters"]["orbitals"]["bands"], 2)
        self.fits = usual + np.tanh(2 * np.log(rs / 1.45)) * trends
        self.strength = STRENGTH * (rs / 1.45) ** STRENGTH_POWER

    def kinetic(self, miller):
        return np.sum((miller @ self.waves) ** 2, 1) / 2

    def fade(self, miller):
        share = 2 * self.kinetic(miller) / self.largest**2
        return (1 - share**2) ** 2 * (1 + self._fit(0, share + 0.01))

    def potential(self, miller):
        squares = 2 * self.kinetic(miller)
        screened = (
            -4 * np.pi * self.strength / self.volume / (squares + 2 * self.fermi / np.pi + 0.2)
        )
        return screened * (np.exp(-squares / 16) + self._fit(1, squares / (squares + 4)))

    def _fit(self, row, square):
        centres = np.linspace(0.15, 0.95, 8)[:, None]
        return self.fits[row] @ np.exp(-64 * (np.sqrt(square) - centres) ** 2)


def band_row(atoms, span=SPAN):
    """The free energy, the 3 M forces and dE / d strain, in eV and Å, by Hellmann and Feynman."""
    cell, count = atoms.cell.array / Bohr, len(atoms)
    terms = Terms(cell, count)
    reach = int(terms.largest * np.linalg.norm(cell, axis=1).max() / np.pi) + 1
    side = 2 * reach + 1
    box = np.indices([side] * 3).reshape(3, -1).T - reach
    coupling = np.flatnonzero(box.any(1) & (terms.kinetic(box) < 2 * terms.largest**2))
    transfers, potential = box[coupling], np.zeros(len(box), np.complex64)
    phases = np.exp(-2j * np.pi * transfers @ atoms.get_scaled_positions().T)
    potential[coupling] = terms.potential(transfers) * phases.sum(1)

    twists, solved = np.split(monkhorst_pack(even_grid(cell, span / count)), 2)[0], []
    for twist in twists:
        miller = box[terms.kinetic(box + twist) < 0.995 * terms.largest**2 / 2]
        waves, places = miller + twist, miller @ [side**2, side, 1]
        differences, fade = places[:, None] - places + len(box) // 2, terms.fade(waves)
        matrix = potential[differences] * np.outer(fade, fade) + np.diag(terms.kinetic(waves))
        lowest = 0, int(0.7 * count) + 5
        solved.append((*eigh(matrix.astype("c8"), subset_by_index=lowest), waves, differences))
    levels = np.array([each[0] for each in solved], float)
    fermi = brentq(lambda x: erfc((levels - x) / SMEARING).sum() - count * len(twists), -9, 9)
    above = (levels - fermi) / SMEARING
    occupations, entropy = erfc(above) / len(twists), np.exp(-(above**2)).sum() / np.sqrt(np.pi)

    density, parts = np.zeros(len(box), complex), []
    for (own, states, waves, differences), occupation in zip(solved, occupations, strict=True):
        faded, squares = states * terms.fade(waves)[:, None], abs(states) ** 2 * occupation
        products = ((faded.conj() * occupation).astype("c8") @ faded.T.astype("c8")).ravel()
        for unit, part in (1, products.real), (1j, products.imag):
            density += unit * np.bincount(differences.ravel(), part, len(box))
        by_fade = 2 * (squares @ own - squares.sum(1) * terms.kinetic(waves)) / terms.fade(waves)
        parts.append((waves, squares.sum(1), by_fade))
    waves, by_kinetic, by_fade = map(np.concatenate, zip(*parts, strict=True))
    overlaps = density[coupling, None] * phases
    forces = -(overlaps.imag.T * terms.potential(transfers)) @ transfers @ terms.waves

    def with_fixed_states(strain):
        there = Terms(cell @ (np.eye(3) + strain), count)
        diagonal = by_kinetic @ there.kinetic(waves) + by_fade @ there.fade(waves)
        return diagonal + overlaps.real.sum(1) @ there.potential(transfers)

    rises = [with_fixed_states(s) - with_fixed_states(-s) for s in STEP * UNIT_STRAINS]
    energy = np.sum(occupations * levels) - SMEARING * entropy / len(twists)
    return Hartree * np.r_[energy, forces.ravel() / Bohr, np.divide(rises, 2 * STEP)]
