"""The variance that the optimisation's noise adds to energy, forces and stress.

For each bootstrap perturbation d (`optimization/bootstrap.py`), the change of an estimator f
is measured on the same samples, reweighted by w = |Psi_d / Psi|^2:

    change = <f_d - f + (w - 1) (f_d - <f>)>

The mean square of the changes, less their own sampling variance, is the variance over seeds.
"""

import numpy as np

from qmcmd.core.ranks import Ranks
from qmcmd.estimators import cutoffs
from qmcmd.estimators.pulay import pulay_term
from qmcmd.qmc.observables.accumulator import LocalObservables, Values
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative

LINEAR = 0.2  # the length of a change of the parameters within which Psi is nearly linear


class OptimizationNoise:
    """A long optimisation lets d grow along the flat floor of a curved valley.

    Other seeds stay on that floor, where a straight step would leave it. So only a short part of d
    is taken, and its change is scaled up.
    """

    def __init__(self, ranks: Ranks, perturbations: np.ndarray) -> None:
        self._ranks = ranks
        self._part = LINEAR / np.linalg.norm(perturbations, axis=1).max(initial=LINEAR)
        self.deviations = self._part * perturbations
        self._sums: np.ndarray | float = 0.0  # (deviations, W, 1 + 2 p)
        self._weight = 0.0

    def add(
        self, local: LocalObservables, perturbed: list[LocalObservables], weight: float
    ) -> None:
        """The same walkers, observed with the run's parameters and with each of `deviations`."""
        epsilon = cutoffs.automatic_epsilon(min(float(np.median(local.node_distance)), 1.0))
        weights, phase = local.weight / local.weight.sum(), local.has_phase
        centres = weights @ local.energy, weights @ local.d_log_psi

        def parts(at: LocalObservables) -> np.ndarray:
            chi = cutoffs.end_factor(at.node_distance, epsilon, phase)[:, None]
            operator = next(iter(at.operators.values())) + (chi - 1) * at.singular
            pulay = pulay_term(at.energy, at.d_log_psi, *centres) + at.pulay
            return np.hstack([operator, chi * pulay])

        before, changes = parts(local), []
        unbiased = len(before) / (len(before) - 1)  # for the centring on a few walkers' own means
        for other in perturbed:
            logs = other.log_psi - local.log_psi
            ratio = np.exp(logs - logs.mean().real).mean(1, keepdims=True)
            ratio /= np.sqrt(weights @ np.abs(ratio) ** 2)
            # To first order: the second is a rise of the energy that all seeds share.
            energy = pulay_term(local.energy, ratio, centres[0], weights @ ratio)
            after = parts(other)
            reweighted = (np.abs(ratio) ** 2 - 1) * (after - weights @ before)
            changes.append(np.hstack([unbiased * energy, after - before + unbiased * reweighted]))
        self._sums = self._sums + weight * len(weights) * weights[:, None] * np.array(changes)
        self._weight += weight

    def variances(self, estimator: EnergyDerivative, sampling: Values) -> tuple[Values, Values]:
        """Of each observable, given those of its sampling; and the variance of that estimate."""
        if not self._weight:
            return {}, {}
        squares: dict[str, list[np.ndarray]] = {}
        probe_noise: dict[str, np.ndarray] = {}
        changes = np.asarray(self._sums) / (self._weight * self._part)
        for change in changes:
            operator, pulay = np.hsplit(change[:, 1:], 2)
            named = estimator.named(change[:, 0], operator + pulay, operator, pulay)
            for name, values in named.items():
                mean, error = self._ranks.mean_and_error(values)
                squares.setdefault(name, []).append(mean**2 - error**2)
                probe_noise[name] = probe_noise.get(name, 0) + error**2 / len(changes)
        return {n: _pooled(np.array(each), sampling[n]) for n, each in squares.items()}, probe_noise


def _pooled(squares: np.ndarray, sampling: np.ndarray) -> np.ndarray:
    """The mean of a few noisy squares (deviations, ...), steadied by the other components.

    Each component is drawn toward the common multiple of the sampling variance, by the part of
    their differences that is noise.
    """
    mean = squares.mean(0)
    common = mean.sum() / (np.sum(sampling) + 1e-300) * sampling
    noise = squares.var(0, ddof=1).sum() / len(squares)
    shrinkage = min(noise / (np.sum((mean - common) ** 2) + 1e-300), 1)
    return np.maximum(mean + shrinkage * (common - mean), 0)
