"""What one geometry yields."""

from dataclasses import dataclass

import numpy as np

from qmcmd.statistics.estimate import Estimate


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
    samples: int
    epsilon: float  # the node cutoff used, in bohr
    warnings: tuple[str, ...] = ()
