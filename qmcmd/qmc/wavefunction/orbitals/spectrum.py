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
    orbitals: BlochOrbitals, fits: np.ndarray, geometry: Geometry, spin: int, lowest: int = 0
) -> Spectrum:
    """In units of the temperature, and in the cosine and sine basis.

    All of it; or only so many of the `lowest` states, in single precision.
    """
    real = np.dtype(np.float32 if lowest else float)
    dtype, kept = np.result_type(real, 1j if orbitals.twisted else 1), slice(lowest or None)
    if compiler.gpu_memory():
        levels, states = _diagonalised(orbitals, dtype, fits, geometry, spin)
        return Spectrum(np.asarray(levels, float)[kept], states[:, kept])
    potential, fade, kinetic = jax.device_get(_terms(orbitals, real, fits, geometry, spin))
    size = len(potential)
    fade, kinetic = (np.delete(each, size // 2 + 1) for each in (fade, kinetic))  # the second 0
    waves = exponentials(size) if orbitals.twisted else scipy.sparse.eye_array(size, format="csc")
    coupled, free = np.flatnonzero(fade), np.flatnonzero(fade == 0)
    free = free[np.argsort(kinetic[free], kind="stable")[kept]] if lowest else free
    within, weights = waves[:, coupled].astype(dtype), fade[coupled].astype(real)
    matrix = within.conj().T @ potential @ within * np.outer(weights, weights)
    matrix[np.diag_indices(len(matrix))] += kinetic[coupled]
    # LAPACK's solver for a few states loses to that for all from about a sixth on.
    few = {"subset_by_index": (0, lowest - 1)} if 0 < 6 * lowest < len(matrix) else {}
    driver = "evr" if few else "evd"
    levels, vectors = scipy.linalg.eigh(matrix, driver=driver, check_finite=False, **few)
    levels = np.concatenate([levels[kept], kinetic[free]])
    states = np.hstack([within @ vectors[:, kept], waves[:, free].toarray()], dtype=dtype)
    order = np.argsort(levels, kind="stable")[kept]
    return Spectrum(levels[order], states[:, order])


@kernel(static=2)
def _diagonalised(
    orbitals: BlochOrbitals, dtype: np.dtype, fits: Array, geometry: Geometry, spin: Array
) -> tuple[Array, Array]:
    identity = jnp.eye(2 * len(orbitals.miller) + 1, dtype=dtype)
    return jnp.linalg.eigh(orbitals.hamiltonian(fits, geometry, spin, identity))


@kernel(static=2)
def _terms(
    orbitals: BlochOrbitals, dtype: np.dtype, fits: Array, geometry: Geometry, spin: Array
) -> tuple:
    return orbitals.terms(fits, geometry, spin, dtype)


@functools.cache
def exponentials(size: int) -> scipy.sparse.csc_array:
    """The columns 1, exp(i G . r) and exp(-i G . r)."""
    pairs = scipy.sparse.kron(np.array([[1, 1], [1j, -1j]]), scipy.sparse.eye_array(size // 2))
    return scipy.sparse.csc_array(scipy.sparse.block_diag([np.ones((1, 1)), pairs / 2**0.5]))
