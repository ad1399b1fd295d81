"""dE/dp with pseudopotentials, as the derivative of the local energy under a space warp.

Electrons move with their nearest nuclei, r_i -> r_i + sum_I w_I(r_i) dR_I (Umrigar 1989), and

    dE/dp = <Re dE_L/dp> + 2 <Re (E_L - E) Re (O - <O>)>,      O = d log(sqrt(J) Psi) / dp

J is the warp's Jacobian. The steep potentials of a core then cancel against the kinetic energy in
every sample, and the variance vanishes for an exact Psi. Both terms grow as 1 / distance^2 at a
node, and take the cutoff. One reverse pass gives all nuclei and the strain (Sorella and Capriotti).
"""

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.pairs import pairs
from qmcmd.core.kernels.radial import envelope
from qmcmd.core.kernels.types import Array, Geometry, PyTree, State
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.wavefunction.response import deform

SOFTENING = 0.5  # bohr^2


def warp_weights(electrons: Array, geometry: Geometry, hamiltonian: Hamiltonian) -> Array:
    """w (N, M), as charge / r^4, like the density. In a cell it fades out before the images end."""
    cell, images = geometry.cell, hamiltonian.coulomb.images
    reach = hamiltonian.coulomb.reach(cell)
    squares = pairs(electrons, geometry.nuclei, cell, images).squares
    nearness = jnp.sum(envelope(squares, reach) / (squares + SOFTENING) ** 2, axis=0).T
    nearness *= np.array([ion.charge for ion in hamiltonian.ions])
    return nearness / (nearness.sum(1, keepdims=True) + (0 if reach is None else reach**-4 / 4))


def jacobian_derivative(electrons: Array, geometry: Geometry, hamiltonian: Hamiltonian) -> Array:
    """d log sqrt(J) / dR, (3 M,)."""

    def summed(shift: Array) -> Array:
        return warp_weights(electrons + shift, geometry, hamiltonian).sum(0)

    return jax.jacfwd(summed)(np.zeros(3)).ravel() / 2


def warped(
    change: Array, weights: Array, response: PyTree, state: State, x: Array, geometry: Geometry
) -> tuple[State, Array, Geometry]:
    """Bands, electrons and geometry after a small `change` (p,), for the warp's `weights`."""
    bands = tuple(
        each + jnp.tensordot(change.astype(each.real.dtype), derivative, 1)
        for each, derivative in zip(state.bands, response, strict=True)
    )
    carried = x + weights @ change[: geometry.nuclei.size].reshape(-1, 3)
    return state._replace(bands=bands), *deform(change, carried, geometry)
