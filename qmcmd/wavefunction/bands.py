"""Compiled solutions of the one-body Hamiltonian, and their response."""

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import kernel
from qmcmd.hamiltonian.cell import volume
from qmcmd.types import Array, Geometry, PyTree, State, with_precision
from qmcmd.wavefunction import filling
from qmcmd.wavefunction.bloch_orbitals import SHELL_WIDTH, BlochOrbitals
from qmcmd.wavefunction.neural import NeuralWaveFunction
from qmcmd.wavefunction.response import coordinate_count, deform

BAND_PARAMETERS = "orbitals/bands"  # the only parameters on which the bands depend


def solve(
    model: NeuralWaveFunction,
    parameters: Array,
    geometry: Geometry,
    references: PyTree,
    softest_gap: float = 0.0,
) -> tuple[PyTree, PyTree]:
    """The bands and their highest occupations, differentiably; nothing for a molecule."""
    if not isinstance(model.orbitals, BlochOrbitals):
        return (), ()
    named = model.layout.unpack(parameters)["orbitals"]
    return model.orbitals.solve(named, geometry, references, softest_gap, model.settings.precision)


@kernel()
def _hamiltonians(model: NeuralWaveFunction, parameters: Array, geometry: Geometry) -> list[Array]:
    assert isinstance(model.orbitals, BlochOrbitals)
    named = model.layout.unpack(parameters)["orbitals"]
    spins = range(len(model.orbitals.band_counts))
    identity = jnp.eye(2 * len(model.orbitals.miller) + 1)
    return [model.orbitals.hamiltonian(named, geometry, spin, identity) for spin in spins]


def choose_references(
    model: NeuralWaveFunction, parameters: np.ndarray, geometry: Geometry
) -> tuple[np.ndarray, ...]:
    """A definite filling for each set of bands, to be followed from here on."""
    if not isinstance(model.orbitals, BlochOrbitals):
        return ()
    matrices = map(np.asarray, _hamiltonians(model, parameters, geometry))
    return tuple(
        model.orbitals.choose_filling(matrix, count) if count else matrix[:, :0]
        for matrix, count in zip(matrices, model.orbitals.band_counts, strict=True)
    )


def smallest_gap(model: NeuralWaveFunction, parameters: np.ndarray, geometry: Geometry) -> float:
    """Between the occupied and the empty bands, in Ha; infinite for a molecule."""
    if not isinstance(model.orbitals, BlochOrbitals):
        return np.inf
    levels = map(np.linalg.eigvalsh, _hamiltonians(model, parameters, geometry))
    counts = model.orbitals.band_counts
    gaps = [each[n] - each[n - 1] for each, n in zip(levels, counts, strict=True) if n]
    return float(min(gaps, default=np.inf) * SHELL_WIDTH / volume(np.asarray(geometry.cell)))


@kernel()
def _solve_with_parameter_response(
    model: NeuralWaveFunction, parameters: Array, geometry: Geometry, references: PyTree
) -> PyTree:
    span = model.layout.span(BAND_PARAMETERS)
    bands, change, occupations = jax.linearize(
        lambda values: solve(model, parameters.at[span].set(values), geometry, references),
        parameters[span],
        has_aux=True,
    )
    response = jax.lax.map(change, jnp.eye(span.stop - span.start))
    return with_precision((bands, response), model.settings.precision), occupations


def prepare(
    model: NeuralWaveFunction, parameters: np.ndarray, geometry: Geometry, references: PyTree
) -> tuple[State, PyTree, bool]:
    """The state to sample, dC / d(band parameters), and whether the filling has gone stale."""
    values = jnp.asarray(parameters.astype(model.settings.precision))
    if not references:
        return State(values), (), False
    (bands, response), occupations = _solve_with_parameter_response(
        model, parameters, geometry, references
    )
    stale = any(
        orbitals.size and filling.is_stale(np.asarray(orbitals), float(occupation))
        for orbitals, occupation in zip(bands, occupations, strict=True)
    )
    return State(values, bands), response, stale


@kernel()
def geometry_response(
    model: NeuralWaveFunction,
    parameters: Array,
    geometry: Geometry,
    references: PyTree,
    softest_gap: float,
) -> PyTree:
    """dC/dp (p, B, n) for every nuclear coordinate and strain; `softest_gap` is in Ha."""

    def bands(change: Array) -> PyTree:
        _, deformed = deform(change, jnp.zeros((0, 3)), geometry)
        solved, _ = solve(model, parameters, deformed, references, softest_gap)
        return with_precision(solved, model.settings.precision)

    count = coordinate_count(geometry)
    return jax.lax.map(jax.linearize(bands, jnp.zeros(count))[1], jnp.eye(count))
