"""The orbital-response Pulay term of a large cell's forces and shear, with shrinkage.

It is dE/dC x dC/dR, for the bands' coefficients C. What dE/dC holds is mostly a smooth error of the
density, while its noise comes through the small gaps at the Fermi level. So the term is split:

    screening     sum_i f(r_i - R), a dipole about the nucleus that is fitted to O. It is sampled.
    occupations   The change of the mean level with the occupations' weights. It is computed.
    residual      It is sampled, and multiplied by  s = signal^2 / (signal^2 + noise^2).

That is James-Stein shrinkage. The signal follows from the mean square over all components. The
variance is then s noise^2 and what the uncertainty of s adds, which covers the bias. With more
samples s tends to 1, and the force to the exact derivative of the energy.

The shear is split alike, with no screening. Its five components are too few to tell a signal, so it
takes the forces' s, unless it stands well out of its own noise or symmetry forbids all forces. The
pressure is not split. Each walker's sums are contracted with dC/dR once, in reverse mode.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels.placement import namespace, on_device, where_the_data_is
from qmcmd.core.kernels.types import PyTree
from qmcmd.core.lattice import DILATION
from qmcmd.core.ranks import Ranks
from qmcmd.estimators.cutoffs import end_factor
from qmcmd.qmc.observables.accumulator import LocalObservables, Sample, pooled
from qmcmd.qmc.wavefunction.bands import Bands

SHEAR_BY_CHANCE = 3  # noise alone passes this many times its mean square once in a hundred


class OrbitalResponse:
    def __init__(
        self, weights: np.ndarray, first: LocalObservables, bands: Bands, ranks: Ranks
    ) -> None:
        """`weights` are those of the twists. The dipole is fitted on the `first` walkers."""
        self._weights, self._ranks = weights, ranks
        self._dipole = on_device(_fitted_dipole(first, bands, ranks))
        self._sums: list[Any] = [0.0] * len(weights)  # (W, p) at each twist
        self._counts = np.zeros(len(weights))  # a walker's weighted samples
        self._occupations: list[Any] = [0.0] * len(weights)  # (p,) at each twist
        self._visits: dict[int, _Covariance] = {}  # at the twists that are being sampled

    def screened(self, local: LocalObservables) -> LocalObservables:
        """With the dipole in its O, in place of the bands' large arrays."""
        d_log_psi = _with_dipole(local.d_log_psi, local.bands.dipoles, self._dipole)
        return local._replace(d_log_psi=d_log_psi, bands=None)

    def add(self, sample: Sample, epsilon: float, twist: int = 0) -> Sample:
        """Count a sample, and return it as the other estimators are to see it."""
        current, proposed, move = sample
        sums = self._visits.get(twist) or _Covariance.of(current)
        self._visits[twist] = _counted(sums, sample, epsilon, self._dipole)
        return Sample(self.screened(current), self.screened(proposed), move)

    def settle(self, bands: Bands, twist: int) -> None:
        """After the last sample on these bands."""
        visit = self._visits.pop(twist)
        *in_bands, screening = visit.centred()
        self._counts[twist] += np.asarray(visit.weights).mean()
        unscreened = bands.contracted(in_bands) - np.pad(np.asarray(screening), ((0, 0), (0, 6)))
        self._sums[twist] = self._sums[twist] + 2 * unscreened
        self._occupations[twist] = bands.occupation_derivative()

    def derivatives(
        self, projector: np.ndarray | None = None, group: Ranks | None = None
    ) -> np.ndarray:
        """What is still to be added to each walker's dE/dp, (T W, p); `projector` symmetrises."""
        group = group or self._ranks
        occupations = self._ranks.sum(self._weights @ np.array(self._occupations)) / group.size
        means = np.array(self._sums) / self._counts[:, None, None]
        sampled = pooled(means, self._weights, self._ranks, group)
        if projector is not None:
            sampled, occupations = sampled @ projector, occupations @ projector
        return shrunk_response(sampled[None], occupations, self._ranks)[0]


def shrunk_response(sampled: np.ndarray, occupations: np.ndarray, ranks: Ranks) -> np.ndarray:
    """The bands' unscreened dE/dp (S, W, p), for S values of each walker, with less noise."""
    forces = np.stack([_without_net(each[:, :-6] - occupations[:-6]) for each in sampled])
    shear = _shear(sampled[..., -6:] - occupations[-6:])
    factor = shrinkage_factor((forces if forces.any() else shear).mean(0), ranks)
    alone = 1 - SHEAR_BY_CHANCE / _over_noise(shear.mean(0), ranks)
    forces = occupations[:-6] + shrunk(forces, factor, ranks)
    shear = shrunk(shear, Estimate(max(factor.mean, alone), factor.error), ranks)
    return np.dstack([forces, _shear(occupations[-6:]) + shear])


def shrinkage_factor(values: np.ndarray, ranks: Ranks) -> Estimate:
    """The posterior of s, for independent values (W, n) and a flat prior (Strawderman, 1971).

    Their mean's square over the noise's is chi^2_k / k / (1 - s). Noise that lies in few directions
    has a small k. It then tells little of s, which must not come out as zero by chance.
    """
    odds = np.geomspace(1e-6, 1e12, 4096)  # s / (1 - s)
    factor, rest, freedom = odds / (1 + odds), 1 / (1 + odds), _noisy_directions(values, ranks)
    likelihood = freedom / 2 * (np.log(rest) - rest * _over_noise(values, ranks))
    posterior = softmax(likelihood + np.log(factor * rest))
    return Estimate(posterior @ factor, np.sqrt(posterior @ (factor - posterior @ factor) ** 2))


def _over_noise(values: np.ndarray, ranks: Ranks) -> float:
    mean, error = ranks.mean_and_error(values)
    return (np.sum(mean**2) + 1e-300) / (np.sum(error**2) + 1e-300)


def _noisy_directions(values: np.ndarray, ranks: Ranks) -> float:
    """k = (tr C)^2 / tr C^2, without the part of tr C^2 that the few walkers add."""
    deviations = values - ranks.mean(values)
    covariance = ranks.sum(deviations.T @ deviations)
    seen = np.sum(covariance**2) / (np.trace(covariance) ** 2 + 1e-300)
    return 1 / max(seen - 1 / (ranks.count(values) - 1), 1 / values.shape[1])


def shrunk(values: np.ndarray, factor: Estimate, ranks: Ranks) -> np.ndarray:
    """The values (S, W, n), changed so that their mean and error are the posterior's."""
    mean = ranks.mean(values.mean(0))
    variance = factor.mean + factor.error**2 * _over_noise(values.mean(0), ranks)
    return factor.mean * mean + np.sqrt(variance) * (values - mean)


def _shear(strains: np.ndarray) -> np.ndarray:
    return strains - strains @ DILATION


@where_the_data_is()
def _with_dipole(d_log_psi: np.ndarray, dipoles: np.ndarray, dipole: np.ndarray) -> np.ndarray:
    xp = namespace(d_log_psi)
    strains = xp.zeros((len(d_log_psi), 6))
    return (d_log_psi + xp.hstack([dipoles @ dipole, strains])).astype(d_log_psi.dtype)


@where_the_data_is()
def _counted(
    sums: "_Covariance", sample: Sample, epsilon: float, dipole: np.ndarray
) -> "_Covariance":
    current, proposed, move = sample
    for local, factor in (current, 1 - move.probability), (proposed, move.probability):
        cut = factor * local.weight * end_factor(local.node_distance, epsilon, current.has_phase)
        d_log_psi, spread, dipoles = local.bands
        sums = sums.added(cut, local.energy, (*d_log_psi, dipoles @ dipole), spread)
    return sums


class _Covariance(NamedTuple):
    """Each walker's sum of weight x conj(E_L - E) (O - <O>), for several arrays O (W, ...)."""

    energy: Any  # only against rounding
    weights: Any
    deviations: Any
    products: list[Any]
    totals: list[Any]

    @staticmethod
    @where_the_data_is()
    def of(first: LocalObservables) -> "_Covariance":
        """Zeros, for the derivatives in the bands and the dipole."""
        energy, (d_log_psi, _, dipoles), xp = first.energy, first.bands, namespace(first)
        forms = [*((each.shape, each.dtype) for each in d_log_psi), (dipoles.shape[:2], float)]
        products, totals = ([xp.zeros(*form) for form in forms] for _ in range(2))
        return _Covariance(energy.real.mean(), xp.zeros(len(energy)), 0 * energy, products, totals)

    def added(
        self, weights: np.ndarray, energy: np.ndarray, d_log_psi: PyTree, spread: PyTree
    ) -> "_Covariance":
        """`spread` is the covariance over a walker's occupations, of the first arrays or none."""
        deviations = weights * (energy - self.energy).conj()
        products, totals = list(self.products), list(self.totals)
        for index, each in enumerate(d_log_psi):
            products[index] += _by_walker(deviations, each) * each
            totals[index] += _by_walker(weights, each) * each
        for index, each in enumerate(spread):
            products[index] += _by_walker(weights, each) * each
        sums = self.weights + weights, self.deviations + deviations
        return _Covariance(self.energy, *sums, products, totals)

    @where_the_data_is()
    def centred(self) -> list[np.ndarray]:
        """On this rank's means. A few walkers lose the covariance of those, which is put back."""
        fractions, energy = self.weights / self.weights.sum(), self.deviations.sum()
        own = self.deviations - fractions * energy
        bias = own / (self.weights.mean() * (len(fractions) - 1))
        with_own, with_all = bias - energy / self.weights.sum(), own / self.weights.sum()
        return [
            product
            + _by_walker(with_own, total) * total
            - _by_walker(with_all + bias * fractions, total) * total.sum(0)
            for product, total in zip(self.products, self.totals, strict=True)
        ]


def _by_walker(factors: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Factors (W,) in the shape and type that multiply `like`; a real array takes the real part."""
    factors = factors if np.iscomplexobj(like) else factors.real
    return factors.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def _without_net(values: np.ndarray) -> np.ndarray:
    """(W, 3 M, ...) less the mean over the atoms."""
    by_atom = values.reshape(len(values), -1, 3, *values.shape[2:])
    return (by_atom - by_atom.mean(1, keepdims=True)).reshape(values.shape)


def _fitted_dipole(local: LocalObservables, bands: Bands, ranks: Ranks) -> np.ndarray:
    """The least-squares coefficients of the radial functions."""
    through_bands = bands.contracted(local.bands.d_log_psi)[:, :-6]
    table = _without_net(np.dstack([local.bands.dipoles, through_bands]))
    rows = (table - ranks.mean(table)).reshape(-1, table.shape[-1])
    sums = ranks.sum(rows.T @ rows)
    return np.linalg.lstsq(sums[:-1, :-1], sums[:-1, -1], rcond=1e-6)[0]
