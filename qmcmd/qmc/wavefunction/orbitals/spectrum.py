"""Levels and states of the one-body Hamiltonian.

At one twist only the plane waves within the cutoff are coupled. The basis serves all twists of a
grid, so the others are many, and each is a state by itself. A CPU leaves those out. A GPU takes the
whole matrix, whose shape is the same at every twist.
"""

import functools
from collections.abc import Iterator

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

# On an H100 a batch is four times faster at 250 waves, and twice slower at 850.
BATCH, LARGEST_BATCHED = 32, 512


def spectrum(
    orbitals: BlochOrbitals, fits: np.ndarray, geometry: Geometry, spin: int, lowest: int = 0
) -> Spectrum:
    """In units of the temperature, and in the cosine and sine basis.

    All of it; or only so many of the `lowest` states, in single precision.
    """
    if compiler.gpu_memory():
        return next(spectra(orbitals, fits, geometry, geometry.twist[None], spin, lowest))
    dtype, kept = _precision(orbitals, lowest), slice(lowest or None)
    real = np.finfo(dtype).dtype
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


def spectra(
    orbitals: BlochOrbitals,
    fits: np.ndarray,
    geometry: Geometry,
    twists: np.ndarray,
    spin: int,
    lowest: int = 0,
) -> Iterator[Spectrum]:
    """The same at each of the `twists` (T, 2, 3). A GPU solves small matrices in batches."""
    if not compiler.gpu_memory():
        for twist in twists:
            yield spectrum(orbitals, fits, geometry._replace(twist=twist), spin, lowest)
        return
    is_small = 2 * len(orbitals.miller) + 1 <= LARGEST_BATCHED
    size = max(min(BATCH if is_small else 1, len(twists)), 1)
    for first in range(0, len(twists), size):
        batch = geometry._replace(twist=twists.take(range(first, first + size), 0, mode="wrap"))
        levels, states = _diagonalised(orbitals, lowest, fits, batch, spin)
        yield from map(Spectrum, np.asarray(levels, float), states[: len(twists) - first])


def _precision(orbitals: BlochOrbitals, lowest: int) -> np.dtype:
    return np.result_type(np.float32 if lowest else float, 1j if orbitals.twisted else 1)


@kernel(static=2)
def _diagonalised(
    orbitals: BlochOrbitals, lowest: int, fits: Array, batch: Geometry, spin: Array
) -> tuple[Array, list[Array]]:
    identity = jnp.eye(2 * len(orbitals.miller) + 1, dtype=_precision(orbitals, lowest))

    def matrix(twist: Array) -> Array:
        return orbitals.hamiltonian(fits, batch._replace(twist=twist), spin, identity)

    levels, states = jnp.linalg.eigh(jax.vmap(matrix)(batch.twist))
    return levels[:, : lowest or None], list(states[..., : lowest or None])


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
