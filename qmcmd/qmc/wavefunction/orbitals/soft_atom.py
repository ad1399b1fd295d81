"""A stand-in for a pseudo-atom that few plane waves resolve, and the way back to the true one.

    H = k^2 / 2 + w (v + sum_lm h_l |p_lm><p_lm|) w,      p_l(k) = (k a)^l exp(-(k a)^2 / 2)

w is the bands' fade, and v the screened atom without its core. h_l puts the lowest s and p level
where the true pseudo-atom has it. A smooth state f then becomes a true one as in the projector
augmented wave method (Bloechl 1994):

    f + sum_lm A_l(r) Y_lm <p_lm|f>

These are starting values. The optimisation corrects v, h and A.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import erf, gamma, spherical_jn

from qmcmd.core.ions import Ion
from qmcmd.qmc.wavefunction.short_range import even_tempered

from .pseudo_atom import RADII, VOLUMES, eigenstates, gaussians, pseudo_atom

FUNCTIONS = 8  # Gaussians of each A_l
REACH = 10.0  # of A, times the largest wave vector


class SoftAtom(NamedTuple):
    rates: np.ndarray  # v(q) = sum of heights x exp(-rates q^2)
    heights: np.ndarray
    width: float  # a
    strengths: np.ndarray  # (2,): h_s and h_p, in Ha for a normalised p
    exponents: np.ndarray  # (FUNCTIONS,)
    whitening: np.ndarray  # (FUNCTIONS, FUNCTIONS)
    augmentation: np.ndarray  # (2, FUNCTIONS): of A_l / r^l, under the envelope
    reach: float


def projector_norms(width: float) -> np.ndarray:
    """<p_l|p_l> for s and p."""
    return gamma(np.array([1.5, 2.5])) / (np.pi * width**3)


@functools.cache
def soft_atom(ion: Ion, largest_wave: float) -> SoftAtom:
    atom = pseudo_atom(ion)
    size, width, reach = atom.size, 0.3 * atom.size, float(REACH / largest_wave)
    smooth = atom.screening - ion.charge * erf(RADII / (0.35 * size)) / RADII
    spread = np.geomspace(0.1, 15, 8) / size**2
    table = gaussians(spread, 0)[0]
    heights = np.linalg.lstsq(table * RADII[:, None], smooth * RADII)[0]
    # The wall stands in for the neighbours, and binds an empty p shell.
    wall = np.minimum(RADII / (1.6 * size), 2.2) ** 6 / size**2
    exponents, whitening = even_tempered(FUNCTIONS, atom.exponents[-1] ** -0.5, 0.45 * reach)
    envelope = np.maximum(1 - (RADII / reach) ** 2, 0)[:, None] ** 3

    strengths, augmentation = [], []
    for order in 0, 1:
        k, waves = _spherical_waves(order, 4 * size, largest_wave)
        fade = (1 - (k / largest_wave) ** 4) ** 2
        felt = np.outer(fade, fade) * (waves.T * VOLUMES * (table @ heights) @ waves)
        local = np.diag(k**2 / 2) + felt + waves.T * VOLUMES * wall @ waves
        norms = waves[0] / spherical_jn(order, k * RADII[0])
        projector = norms * (k * width) ** order * np.exp(-((k * width) ** 2) / 2)
        coupling = np.outer(fade * projector, fade * projector) / projector_norms(width)[order]
        strengths.append(_strength(local, coupling, atom.states(order, wall)[0][0]))
        state = np.linalg.eigh(local + strengths[-1] * coupling)[1][:, 0]

        functions = np.column_stack([waves @ state, gaussians(exponents, order)[0] * envelope])
        gradients = np.gradient(functions, RADII, axis=0)
        best = eigenstates(functions, gradients, order, atom.potential(order) + wall)[1][:, 0]
        augmentation.append(best[1:] / (best[0] * projector @ state))
    potential = 1 / (4 * spread), heights * (np.pi / spread) ** 1.5
    fitted = np.array(strengths), exponents, whitening, np.array(augmentation)
    return SoftAtom(*potential, width, *fitted, reach)


def _spherical_waves(order: int, radius: float, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """k (n,) and the orthonormal j_l(k r) (RADII, n) that vanish at `radius`."""
    turns = np.pi * (np.arange(1, int(largest * radius / np.pi - order / 2) + 1) + order / 2)
    k = (turns - order * (1 / turns + 2 / (3 * turns**3))) / radius
    waves = spherical_jn(order, RADII[:, None] * k) * (radius > RADII)[:, None]
    return k, waves / np.sqrt(VOLUMES @ waves**2)


def _strength(local: np.ndarray, coupling: np.ndarray, level: float) -> float:
    """The h that brings the lowest level of local + h coupling closest to `level`."""
    trials = np.sinh(np.linspace(-6, 4, 1001))
    levels = np.linalg.eigvalsh(local + trials[:, None, None] * coupling)[:, 0]
    return float(np.interp(level, levels, trials))
