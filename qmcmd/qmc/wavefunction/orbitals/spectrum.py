"""Levels and states of the one-body Hamiltonian.

At one twist only the plane waves within the cutoff are coupled. The basis serves all twists of a
grid, so the others are many, and each is a state by itself. A CPU leaves those out. A GPU takes the
whole matrix, whose shape is the same at every twist.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from qmcmd.core.kernels import compiler
from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array, Geometry
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals
from qmcmd.qmc.wavefunction.orbitals.occupations import Spectrum


def spectrum(
    orbitals: BlochOrbitals, fits: np.ndarray, geometry: Geometry, spin: int, single: bool = False
) -> Spectrum:
    """In units of the temperature, and in the cosine and sine basis; with `single`, in float32."""
    dtype = np.result_type(np.float32 if single else float, 1j if orbitals.twisted else 1)
    if compiler.gpu_memory():
        levels, states = _diagonalised(orbitals, dtype, fits, geometry, spin)
        return Spectrum(np.asarray(levels, float), states)
    potential, fade, kinetic = jax.device_get(_terms(orbitals, fits, geometry, spin))
    size = len(potential)
    fade, kinetic = (np.delete(each, size // 2 + 1) for each in (fade, kinetic))  # the second 0
    waves = exponentials(size) if orbitals.twisted else scipy.sparse.eye_array(size, format="csc")
    coupled, free = np.flatnonzero(fade), np.flatnonzero(fade == 0)
    within = waves[:, coupled]
    matrix = within.conj().T @ potential @ within * np.outer(fade[coupled], fade[coupled])
    matrix += np.diag(kinetic[coupled])
    levels, vectors = scipy.linalg.eigh(matrix.astype(dtype), driver="evd", check_finite=False)
    levels = np.concatenate([levels, kinetic[free]])
    states = np.hstack([within @ vectors, waves[:, free].toarray()])
    order = np.argsort(levels, kind="stable")
    return Spectrum(levels[order], states[:, order].astype(dtype))


@kernel(static=2)
def _diagonalised(
    orbitals: BlochOrbitals, dtype: np.dtype, fits: Array, geometry: Geometry, spin: Array
) -> tuple[Array, Array]:
    identity = jnp.eye(2 * len(orbitals.miller) + 1, dtype=dtype)
    return jnp.linalg.eigh(orbitals.hamiltonian(fits, geometry, spin, identity))


@kernel()
def _terms(orbitals: BlochOrbitals, fits: Array, geometry: Geometry, spin: Array) -> tuple:
    return orbitals.terms(fits, geometry, spin, np.dtype(float))


@functools.cache
def exponentials(size: int) -> scipy.sparse.csc_array:
    """The columns 1, exp(i G . r) and exp(-i G . r)."""
    pairs = scipy.sparse.kron(np.array([[1, 1], [1j, -1j]]), scipy.sparse.eye_array(size // 2))
    return scipy.sparse.csc_array(scipy.sparse.block_diag([np.ones((1, 1)), pairs / 2**0.5]))
