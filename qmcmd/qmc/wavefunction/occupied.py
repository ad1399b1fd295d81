"""One determinant of a cell's mixture of occupations. The mixture itself has no nodes to fix."""

from dataclasses import replace

import numpy as np

from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array, Geometry, PyTree, State
from qmcmd.qmc.wavefunction.neural import NeuralWaveFunction
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals


def drawn(
    model: NeuralWaveFunction,
    state: State,
    geometry: Geometry,
    electrons: np.ndarray,
    random: np.random.Generator,
) -> tuple[NeuralWaveFunction, State]:
    """With the probability |Psi_f|^2 at a walker (N, 3), and so with its weight in the mixture."""
    assert isinstance(model.orbitals, BlochOrbitals)
    orbitals = replace(model.orbitals, shared=False)
    sets = [np.asarray(state.bands[spin * (not model.orbitals.shared)]) for spin in (0, 1)]
    is_mixed = any(x.shape[1] > count for x, count in zip(sets, orbitals.band_counts, strict=True))
    if is_mixed:
        spins = np.flatnonzero(orbitals.spins)
        for spin, excitations in zip(
            spins, _excitations(model, state, geometry, electrons), strict=True
        ):
            of_bands = np.asarray(excitations)[len(excitations) - orbitals.band_counts[spin] :]
            sets[spin] = np.delete(sets[spin], empty_bands(of_bands, random), axis=1)
    return replace(model, orbitals=orbitals), state._replace(bands=tuple(sets))


def empty_bands(excitations: np.ndarray, random: np.random.Generator) -> list[int]:
    """For U = M^-1 E (n, spare), the columns to drop from (M, E), by the |det|^2 of the rest.

    That is a determinantal point process on the null space (-U, 1), sampled one row at a time
    (Hough et al., Probab. Surveys 3, 206).
    """
    spare, found = excitations.shape[1], []
    basis = np.linalg.qr(np.vstack([-excitations, np.eye(spare)]))[0]
    for _ in range(spare):
        squares = np.sum(abs(basis) ** 2, 1)
        found.append(row := int(random.choice(len(basis), p=squares / squares.sum())))
        basis = basis - np.outer(basis @ basis[row].conj(), basis[row]) / squares[row]
    return found


@kernel()
def _excitations(
    model: NeuralWaveFunction, state: State, geometry: Geometry, electrons: Array
) -> PyTree:
    return model.log_amplitude(state, electrons, geometry)[1]
