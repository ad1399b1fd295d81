"""Per-walker time averages of one estimator, for one wave function and twist.

Each walker's average is one independent value, whatever its autocorrelation. Memory does not grow
with the number of samples.
"""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from qmcmd.estimators.cutoffs import cutoff_factor, end_factor
from qmcmd.estimators.local import Local
from qmcmd.estimators.pulay import acceptance_average, pulay_term
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.estimators.stein_fields import Controls
from qmcmd.parallel import Ranks
from qmcmd.sampling.chain import Move


class Sample(NamedTuple):
    """One Metropolis move of every walker, with both its ends measured."""

    current: Local
    proposed: Local
    move: Move


class Moments(NamedTuple):
    """Linear statistics of samples, by walker. Those named `cut` hold the cutoff factor chi."""

    energy: Any  # (W,)
    square: Any  # (W,): |E_L|^2
    operator: Any  # (W, p)
    slopes: Any  # (W, p)
    cut: Any  # (W,)
    cut_energy: Any  # (W,)
    cut_slopes: Any  # (W, p)
    cut_product: Any  # (W, p): 2 Re E_L conj(O)
    controls: Controls | None

    def pulay(self, energy: Any, slopes: Any) -> np.ndarray:
        """2 Re chi (E_L - energy) conj(O - slopes), multiplied out, as (W, p)."""
        cross = np.outer(self.cut_energy - self.cut * energy, np.conj(slopes))
        return self.cut_product - 2 * (energy * np.conj(self.cut_slopes) + cross).real


def moments(sample: Sample, settings: EstimatorSettings, epsilon: float) -> Moments:
    current, proposed, move = sample
    weight = move.probability if settings.acceptance_trick else 1.0 * move.accepted
    ends = current.node_distance, proposed.node_distance
    if not settings.acceptance_trick:
        ends = (np.where(move.accepted, ends[1], ends[0]),) * 2
    cut = cutoff_factor(settings.cutoff, *ends, epsilon, settings.moments)

    phase = current.has_phase

    def at(local: Local) -> Moments:
        chi, operator = cut, local.operators[settings.hellmann_feynman]
        if settings.cutoff == "each_end":
            chi = end_factor(local.node_distance, epsilon, phase)
            operator = operator + (chi[:, None] - 1) * local.kinetic_shear
        return Moments(
            energy=local.energy,
            square=np.abs(local.energy) ** 2 + local.energy_variance,
            operator=operator,
            slopes=local.slopes,
            cut=chi,
            cut_energy=chi * local.energy,
            cut_slopes=chi[:, None] * local.slopes,
            cut_product=chi[:, None] * (pulay_term(local.energy, local.slopes, 0) + local.pulay),
            controls=local.controls if settings.control_variates else None,
        )

    return jax.tree.map(
        lambda first, second: acceptance_average(first, second, weight), at(current), at(proposed)
    )


class Averages(NamedTuple):
    """Independent values, one for each walker."""

    energy: Any  # (W,)
    variance: Any  # (W,)
    operator: Any  # (W, p)
    pulay: Any  # (W, p)
    controls: Controls | None


class Tally:
    def __init__(self, settings: EstimatorSettings, epsilon: float) -> None:
        self.settings, self.epsilon = settings, epsilon
        self.sweeps = 0
        self._sums: Any = None

    def add(self, sample: Sample) -> Averages:
        """Count a sample, and return its values about this rank's running means."""
        new = moments(sample, self.settings, self.epsilon)
        if self._sums is None:
            self._sums = jax.tree.map(lambda leaf: leaf.astype(np.result_type(leaf, float)), new)
        else:
            jax.tree.map(operator.iadd, self._sums, new)
        self.sweeps += 1
        return self.centred(new, Ranks())

    def centred(self, values: Moments, ranks: Ranks) -> Averages:
        energy = ranks.mean(self._sums.energy) / self.sweeps
        slopes = ranks.mean(self._sums.slopes) / self.sweeps
        pulay = values.pulay(energy, slopes * (self.settings.pulay == "covariance"))
        variance = values.square - 2 * (values.energy * np.conj(energy)).real + abs(energy) ** 2
        return Averages(values.energy.real, variance, values.operator, pulay, values.controls)

    def mean_operator(self) -> np.ndarray:
        """This rank's running mean."""
        return self._sums.operator.mean(0) / self.sweeps

    def averages(self, ranks: Ranks) -> Averages:
        """The jackknife's pseudo-values, in closed form.

        Centring on the sample's own means shrinks a covariance by that of the means; the last
        term restores it.
        """
        means = jax.tree.map(lambda leaf: leaf / self.sweeps, self._sums)
        values = self.centred(means, ranks)
        centres = ranks.mean(means.energy), ranks.mean(means.slopes)
        lost = pulay_term(means.energy, means.slopes, *centres) / (len(means.cut) * ranks.size - 1)
        return values._replace(pulay=values.pulay + lost)
