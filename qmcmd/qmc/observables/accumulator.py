"""What an estimator is given, and its three stages: per walker, reduce, finalise."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import numpy as np

from qmcmd.core.kernels.placement import accumulated, namespace, where_the_data_is
from qmcmd.core.kernels.types import PyTree
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.qmc.observables.stein_fields import Controls
from qmcmd.qmc.observables.zero_variance import ZeroVariance
from qmcmd.qmc.sampling.sampler import Move

Values = dict[str, np.ndarray]  # by name, one independent value (W, ...) for each walker


class InBands(NamedTuple):
    """For the nuclei's O through the bands, where that is not solved for each sample."""

    d_log_psi: PyTree  # d log Psi / dC (B, bands) of each set
    spread: PyTree  # its covariance with conj(E_L) over the walker's occupations
    dipoles: Any  # (3 M, n): sums of radial functions times the direction from each nucleus


class LocalObservables(NamedTuple):
    """What is known at one configuration of each walker. Arrays lead with the walker axis."""

    electrons: Any  # (N, 3)
    occupation: Any
    log_psi: Any  # (occupations,)
    energy: Any  # local energy; complex where Psi is
    node_distance: Any  # 1 / |grad log Psi|, of the lowest occupation
    winding: Any  # the fraction of that gradient that is the phase's
    drift: Any  # (N, 3): Re grad log Psi
    operators: dict[str, Any]  # (p,): dH/dp, for each Hellmann-Feynman estimator
    singular: Any  # (p,): the operators' part that grows as 1 / node_distance^2
    d_log_psi: Any  # (p,): O = d log Psi / dp, with the strain's Jacobian
    controls: Controls | None
    zero_variance: ZeroVariance | None
    # E_L and O are means over the walker's occupations. These are what they vary by:
    energy_variance: Any
    pulay: Any  # (p,): 2 Re of the covariance of E_L and conj(O)
    bands: Any = None  # InBands, if the observer asks for it
    weight: Any = None  # |Psi|^2 over the density that was sampled; the sampler fills it in

    @property
    def has_phase(self) -> Any:
        """Whether Psi is truly complex: a sign, or a twist of one half, is no phase."""
        return namespace(self.winding).median(self.winding) > 0.05


class Sample(NamedTuple):
    """One Metropolis move of every walker, with both its ends measured."""

    current: LocalObservables
    proposed: LocalObservables
    move: Move


class Weighted(NamedTuple):
    weight: Any  # (W,)
    terms: PyTree  # (W, ...), already times the weight


@where_the_data_is()
def weighted(weight: np.ndarray, terms: PyTree) -> PyTree:
    """Each walker's terms (W, ...) times its weight (W,), in their own precision."""
    return jax.tree.map(
        lambda x: weight.astype(x.real.dtype).reshape(-1, *[1] * (x.ndim - 1)) * x, terms
    )


class Accumulator(ABC):
    """Each walker's time average is one independent value, whatever its autocorrelation.

    So memory does not grow with the samples. `weights` are those of the twists.
    """

    def __init__(self, system: System, weights: np.ndarray) -> None:
        self.system, self.weights, self.sweeps = system, weights, [0] * len(weights)
        self._sums: dict[int, Weighted] = {}

    @abstractmethod
    def per_walker(self, sample: Sample) -> Weighted:
        """What is to be averaged. A GPU's samples are JAX's arrays."""

    def reduce(self, sample: Weighted, twist: int) -> None:
        """Count the terms of one sample."""
        self._sums[twist] = accumulated(self._sums.get(twist), sample)
        self.sweeps[twist] += 1

    @abstractmethod
    def finalise(self, means: PyTree, ranks: Ranks) -> Values:
        """From each walker's time averages at one twist. `ranks` gives means over all walkers."""

    def add(self, sample: Sample, twist: int = 0) -> None:
        self.reduce(self.per_walker(sample), twist)

    def means(self, twist: int, ranks: Ranks) -> PyTree:
        """Each walker's time average, as the jackknife's pseudo-value of the ratio of all sums."""
        weight, sums = jax.device_get(self._sums[twist])
        total = ranks.sum(weight.sum())
        factor = (ranks.count(weight) - 1) / (total - weight)

        def of(own: np.ndarray) -> np.ndarray:
            mean = ranks.sum(own.sum(0)) / total
            return mean + weighted(factor, own - np.multiply.outer(weight, mean))

        return jax.tree.map(of, sums)

    def values(self, ranks: Ranks, group: Ranks | None = None) -> Values:
        """One for each walker of each twist; their mean over the `ranks` is that over the twists.

        Where groups of ranks have twists of their own, `weights` are those of this `group`.
        """
        group = group or ranks
        each = [self.finalise(self.means(t, group), group) for t in range(len(self.weights))]
        return jax.tree.map(
            lambda *twists: pooled(np.stack(twists), self.weights, ranks, group), *each
        )


def pooled(
    values: np.ndarray, weights: np.ndarray, ranks: Ranks, group: Ranks | None = None
) -> np.ndarray:
    """Values (T, W, ...) as (T W, ...), with the mean and the error of their weighted average.

    What differs between the twists is no noise, so each is centred on its own mean. All walkers
    then tell the error together, though a twist may have only a few.
    """
    group = group or ranks
    if len(weights) == 1 and group.size == ranks.size:
        return values[0]
    by_walker, each = values.swapaxes(0, 1), group.count(values[0])
    means, total = group.mean(by_walker), int(ranks.sum(len(weights) * len(by_walker)))
    scales = weights * np.sqrt(total * (total - 1) / (each * (each - 1)))
    deviations = np.einsum("wt...,t->tw...", by_walker - means, scales)
    return ranks.sum(np.tensordot(weights, means, 1)) / group.size + np.concatenate(deviations)


def typical_node_distance(sample: Sample, ranks: Ranks) -> float:
    """The median, but at most 1 bohr: a flat wave function has no length of its own."""
    return min(float(ranks.mean([np.median(np.asarray(sample.current.node_distance))])), 1.0)
