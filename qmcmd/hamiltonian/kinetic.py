"""The kinetic energy and its strain derivative, from derivatives of log Psi."""

import jax.numpy as jnp

from qmcmd.types import Array


def kinetic_energy(gradient: Array, laplacian: Array) -> Array:
    """-lap Psi / 2 Psi = -(lap log Psi + g . g) / 2, with g = grad log Psi of shape (N, 3)."""
    return -(laplacian + jnp.sum(gradient**2)) / 2


def kinetic_virial(gradient: Array, energy: Array) -> Array:
    """dT / d(strain) = -<sum_i Re conj(g_ia) g_ib>, as (3, 3).

    The trace is replaced by -2 T in its Laplacian form: that has the same mean, lighter tails at
    nodes, and cancels the potential's cusps.
    """
    tensor = (gradient.conj().T @ gradient).real
    return (jnp.trace(tensor) - 2 * energy.real) / 3 * jnp.eye(3) - tensor
