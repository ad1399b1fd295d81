"""Projection by weights alone: pure diffusion Monte Carlo (Caffarel and Claverie, JCP 88, 1088).

    w = exp(-integral of E_L over the last beta),      correction(beta) = <w E_L> / <w> - <E_L>

Walkers never branch, so they stay independent. Both means are of the same samples, so most of their
noise cancels.
"""

import numpy as np

ENERGY_CUT = 0.2  # Ha x sqrt(electrons / time step), in the weight (Zen et al., PRB 93, 241118)


def corrections(
    energies: np.ndarray, timestep: float, times: np.ndarray, electrons: int
) -> np.ndarray:
    """In Ha at each projection time, from local energies (steps, W) one effective `timestep` apart.

    A jackknife over the walkers takes out the bias of the ratio and of the product of means.
    """
    deviations, limit = energies - energies.mean(), ENERGY_CUT * np.sqrt(electrons / timestep)
    cut, walkers, found = deviations.clip(-limit, limit), energies.shape[1], []
    for span in np.maximum(np.round(times / timestep).astype(int), 2):
        # A walk is as likely backwards.
        sums = sum(_sums(deviations[::way], timestep * cut[::way], span) for way in (1, -1))
        total = np.sum(sums, 1, keepdims=True)
        whole, without = (x[0] / x[1] - x[2] / x[3] for x in (total, total - sums))
        found.append(walkers * whole[0] - (walkers - 1) * without.mean())
    return np.array(found)


def _sums(energies: np.ndarray, actions: np.ndarray, span: int) -> np.ndarray:
    """(4, W): of w E_L, w, E_L and 1, for weights over `span` steps.

    The trapezoid rule takes its last point from the step before. A pseudopotential's random
    quadrature would otherwise give w and E_L the same noise, and a bias.
    """
    running = np.cumsum(actions, 0) - actions
    ends = (actions[span - 1 : -1] - actions[:-span]) / 2
    weights, last = np.exp(running[:-span] - running[span:] - ends), energies[span:]
    return np.sum([weights * last, weights, last, np.ones_like(last)], axis=1)
