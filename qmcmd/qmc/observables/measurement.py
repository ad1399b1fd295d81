"""What one geometry yields."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmcmd.core.estimate import Estimate


class SizeCorrection(NamedTuple):
    """What was added to a cell's values to give those of the bulk, in atomic units."""

    parts: dict[str, dict[str, Estimate]]  # by correction, then by the value that it corrects
    remaining: dict[str, float]  # the likely size error that is left, of each value
    twists: int  # that were sampled
    structure_factor: dict[str, np.ndarray]  # as measured and as fitted


class Projection(NamedTuple):
    """The correction from VMC to diffusion Monte Carlo, in atomic units."""

    times: np.ndarray  # of the projection
    by_time: Estimate  # at the shortest time step
    timesteps: np.ndarray  # the first is 0, to which it is extrapolated
    by_timestep: Estimate  # at the longest time


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """In atomic units. Stress is (1 / volume) dE / d(strain), as xx, yy, zz, yz, xz, xy."""

    energy: Estimate
    variance: Estimate  # of the local energy
    forces: Estimate  # (M, 3)
    hellmann_feynman_forces: Estimate
    pulay_forces: Estimate
    force_covariance: np.ndarray  # (3 M, 3 M), of the mean
    stress: Estimate | None = None
    virial_stress: Estimate | None = None
    pressure: Estimate | None = None
    pulay_pressure: Estimate | None = None
    dmc_energy: Estimate | None = None
    dmc_pressure: Estimate | None = None
    samples: int
    epsilon: float  # the node cutoff used, in bohr
    warnings: tuple[str, ...] = ()
    observables: dict[str, Estimate] = dataclasses.field(default_factory=dict)  # those asked for
    size_correction: SizeCorrection | None = None
    projection: Projection | None = None

    def variances(self) -> dict[str, np.ndarray]:
        """The squared error of each estimate."""
        return {n: np.square(e.error) for n, e in vars(self).items() if isinstance(e, Estimate)}

    def with_variances(self, more: dict[str, np.ndarray]) -> "Measurement":
        """With independent variances added to the errors. The forces keep their correlations."""
        own = self.variances()
        wider = {n: getattr(self, n)._replace(error=np.sqrt(own[n] + more[n])) for n in more}
        growth = np.sqrt(1 + more.get("forces", 0) / (own["forces"] + 1e-300)).ravel()
        covariance = self.force_covariance * np.outer(growth, growth)
        return dataclasses.replace(self, **wider, force_covariance=covariance)
