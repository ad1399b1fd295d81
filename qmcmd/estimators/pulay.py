"""The wave function's part of dE/dp, and the acceptance trick."""

from typing import Any

import numpy as np

from qmcmd.core.kernels.placement import namespace


def pulay_term(energy: Any, slope: Any, mean_energy: Any = 0, mean_slope: Any = 0) -> np.ndarray:
    """2 Re (E_L - E) conj(O - <O>) for local energies (W,) and O = d log Psi / dp (W, p).

    `mean_slope=0` gives the paper's default form, and <O> its covariance form.
    """
    return 2 * ((energy - mean_energy)[:, None] * namespace(slope).conj(slope - mean_slope)).real


def acceptance_average(current: np.ndarray, proposed: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(1 - a) current + a proposed, for any estimator (W, ...) and acceptance a (W,)."""
    weight = weight.astype(current.real.dtype).reshape(-1, *[1] * (current.ndim - 1))
    return current + weight * (proposed - current)
