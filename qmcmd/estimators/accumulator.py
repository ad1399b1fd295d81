"""From samples to energy, forces and stress with their errors: add, reduce, finalise."""

import jax
import numpy as np

from qmcmd.estimators.control_variates import ISOTROPIC, Regression
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.estimators.tally import Averages, Sample, Tally, moments
from qmcmd.hamiltonian.cell import volume
from qmcmd.hamiltonian.system import System
from qmcmd.parallel import Ranks
from qmcmd.statistics.covariance import covariance_of_mean
from qmcmd.statistics.diagnostics import FEW, Drift, Tails
from qmcmd.statistics.estimate import Estimate
from qmcmd.statistics.measurement import Measurement


class Accumulator:
    """One choice of estimators, averaged over twists of the given weights.

    `translation_invariant` says that the exact forces sum to zero, so that their sum is noise.
    """

    def __init__(
        self,
        system: System,
        settings: EstimatorSettings,
        epsilon: float,
        weights: np.ndarray,
        translation_invariant: bool,
    ) -> None:
        self.system, self.settings, self.epsilon = system, settings, epsilon
        self._weights, self._translation_invariant = weights, translation_invariant
        self._tallies = [Tally(settings, epsilon) for _ in weights]
        self._drifts = [Drift() for _ in weights]
        self._regression = Regression(
            system.numbers, system.cell is not None, translation_invariant
        )
        self._tails = Tails()

    def add(self, sample: Sample, twist: int = 0) -> None:
        tally = self._tallies[twist]
        values = tally.add(sample)
        operator = values.operator - tally.mean_operator()
        total = operator + values.pulay - values.pulay.mean(0)
        if values.controls is not None:
            self._regression.add(values.controls, np.stack([total, operator]))
        self._tails.add(total)
        self._drifts[twist].add(values.energy)

    def walker_values(self, ranks: Ranks) -> dict[str, np.ndarray]:
        """Each observable's independent values, one for each of this rank's walkers."""
        averages = jax.tree.map(
            lambda *twists: np.tensordot(self._weights, twists, 1),
            *(tally.averages(ranks) for tally in self._tallies),
        )
        return self._observables([averages], ranks)

    def sample_values(self, samples: list[Sample], ranks: Ranks) -> dict[str, np.ndarray]:
        """Each observable's value (sweeps x W, ...) on samples of the first twist, once added."""
        centred = self._tallies[0].centred
        return self._observables(
            [centred(moments(sample, self.settings, self.epsilon), ranks) for sample in samples],
            ranks,
        )

    def result(self, ranks: Ranks) -> Measurement:
        values = self.walker_values(ranks)
        walkers = len(values["energy"])
        return Measurement(
            **{name: Estimate(*ranks.mean_and_error(each)) for name, each in values.items()},
            force_covariance=covariance_of_mean(values["forces"].reshape(walkers, -1), ranks),
            samples=walkers * ranks.size * sum(tally.sweeps for tally in self._tallies),
            epsilon=self.epsilon,
            warnings=self._warnings(ranks),
        )

    def _observables(self, batches: list[Averages], ranks: Ranks) -> dict[str, np.ndarray]:
        values = jax.tree.map(
            lambda *parts: np.concatenate(parts),
            *(each._replace(controls=None) for each in batches),
        )
        total, operator, pulay = values.operator + values.pulay, values.operator, values.pulay
        if self.settings.control_variates:
            fitted = self._regression.fit(ranks, targets=2)
            corrections = np.hstack(
                [self._regression.correction(each.controls, fitted) for each in batches]  # type: ignore[arg-type]
            )
            total, operator = total - corrections[0], operator - corrections[1]
        return self.observables(values.energy, total, operator, pulay) | {
            "variance": values.variance
        }

    def observables(
        self, energy: np.ndarray, total: np.ndarray, operator: np.ndarray, pulay: np.ndarray
    ) -> dict[str, np.ndarray]:
        """By name, from energies (W,) and from dE/dp (W, p) with its two parts."""

        def forces(gradient: np.ndarray) -> np.ndarray:
            return -gradient[:, : self.system.positions.size].reshape(len(gradient), -1, 3)

        observables = {
            "energy": energy,
            "forces": self._without_net_force(forces(total)),
            "hellmann_feynman_forces": forces(operator),
            "pulay_forces": forces(pulay),
        }
        if self.system.cell is not None:
            stresses = np.stack([total, operator, pulay])[..., -6:] / volume(self.system.cell)
            pressures = -stresses @ ISOTROPIC / 3
            observables["stress"], observables["virial_stress"], _ = stresses
            observables["pressure"], _, observables["pulay_pressure"] = pressures
        return observables

    def _without_net_force(self, forces: np.ndarray) -> np.ndarray:
        if not self._translation_invariant:
            return forces
        # Heavier nuclei are far noisier, so they take the larger share of the correction.
        shares = np.array(self.system.numbers)[:, None] ** 3.0
        return forces - forces.sum(1, keepdims=True) * shares / shares.sum()

    def _warnings(self, ranks: Ranks) -> tuple[str, ...]:
        warnings = []
        shares = self._tails.shares(ranks)
        if shares.max() > 0.5:
            index = int(shares.argmax())
            on_atom = index < self.system.positions.size
            name = f"force on atom {index // 3}" if on_atom else "stress"
            warnings.append(
                f"{FEW} samples carry {shares.max():.0%} of the variance of the {name}, so its "
                "error bar is itself uncertain. Take more samples, or optimise for longer."
            )
        trend, error = ranks.mean_and_error(sum(drift.trends() for drift in self._drifts))
        if abs(trend) > 4 * error + 1e-9:
            warnings.append(
                "The energy drifted while it was measured, so the walkers were not in equilibrium."
            )
        return tuple(warnings)
