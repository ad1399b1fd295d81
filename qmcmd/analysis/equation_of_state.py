"""Pressure as the slope of a weighted fit to energies."""

import numpy as np

from qmcmd.core.estimate import Estimate


def fitted_pressure(volumes: np.ndarray, energies: Estimate) -> Estimate:
    """-dE/dV at each volume, in the inputs' units, from a polynomial in V^(-1/3).

    The kinetic and Coulomb energies are its second and first powers, so a low degree suffices: two,
    or three with five volumes or more.
    """
    distinct = len(np.unique(volumes.round(9)))
    powers = np.arange(min(distinct, 3 if distinct < 5 else 4))
    inverse_length = (volumes / volumes.mean()) ** (-1 / 3)
    x = (inverse_length - 1)[:, None]
    solution = np.linalg.pinv(x**powers / energies.error[:, None])
    derivatives = (
        powers * x ** np.maximum(powers - 1, 0) * (inverse_length / (3 * volumes))[:, None]
    )
    response = derivatives @ solution
    centred = (energies.mean - energies.mean.mean()) / energies.error
    return Estimate(response @ centred, np.linalg.norm(response, axis=1))
