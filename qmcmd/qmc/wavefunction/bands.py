"""Compiled solutions of the one-body Hamiltonian, and their response."""

import copy
import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.compiler import kernel, over_rows
from qmcmd.core.kernels.pairs import cell_volume
from qmcmd.core.kernels.placement import namespace, placed, where_the_data_is
from qmcmd.core.kernels.stacks import stacked
from qmcmd.core.kernels.types import Array, Geometry, PyTree, State
from qmcmd.core.lattice import DILATION
from qmcmd.qmc.wavefunction.neural import NeuralWaveFunction
from qmcmd.qmc.wavefunction.orbitals import occupations
from qmcmd.qmc.wavefunction.orbitals.bloch import FIT_SIZE, BlochOrbitals, temperature
from qmcmd.qmc.wavefunction.orbitals.spectrum import spectrum
from qmcmd.qmc.wavefunction.response import band_contribution, coordinate_count, deform

BAND_PARAMETERS = "orbitals/bands"  # the only parameters on which the bands depend
Form = tuple[BlochOrbitals, int, str]  # with the spare bands and the precision


class Bands:
    """The bands at one geometry and twist; a molecule has none.

    The state and its responses share one diagonalisation, since a second one could pick other
    eigenvectors in a degenerate shell. With `always_mixed`, a closed shell has the shapes of an
    open one, so that a grid of twists compiles its kernels once.
    """

    def __init__(
        self,
        model: NeuralWaveFunction,
        parameters: np.ndarray,
        geometry: Geometry,
        always_mixed: bool = False,
    ) -> None:
        self.model, self.geometry, self._solution, self.state = model, geometry, None, State()
        if not len(parameters):  # a user's function
            return
        self.state = State(jnp.asarray(parameters.astype(model.settings.precision)))
        if isinstance(model.orbitals, BlochOrbitals):
            fits = parameters[model.layout.span(BAND_PARAMETERS)].reshape(-1, FIT_SIZE)
            counts = model.orbitals.band_counts
            spectra = [spectrum(model.orbitals, fits, geometry, s) for s in range(len(counts))]
            levels = [each.levels for each in spectra]
            needed = max(map(occupations.spare_bands, levels, counts))
            spare = max(needed, always_mixed * occupations.SPARE_BANDS)
            spare = int(min(spare, len(levels[0]) - max(counts)))
            form = model.orbitals, spare, model.settings.precision
            self._solution = form, fits, geometry, jax.device_put(spectra)
            self.state = self.state._replace(bands=_solved(*self._solution))

    @property
    def spare(self) -> int:
        return self._solution[0][1] if self._solution else 0

    def widened(self, spare: int) -> "Bands":
        """With so many spare bands. No response may have been asked for yet."""
        if self._solution is None or spare == self.spare:
            return self
        wider, (form, fits, geometry, spectra) = copy.copy(self), self._solution
        wider._solution = (form[0], spare, form[2]), fits, geometry, spectra
        wider.state = self.state._replace(bands=_solved(*wider._solution))
        return wider

    def state_after(self, change: np.ndarray) -> State:
        """For parameters that differ by a small `change` (P,), to first order."""
        parameters, bands, _ = self.state
        change = change.astype(parameters.dtype)
        if bands:
            part = change[self.model.layout.span(BAND_PARAMETERS)]
            changes = _combined(part, placed(self.parameter_response))
            bands = tuple(map(operator.add, placed(bands), changes))
        return State(np.asarray(parameters) + change, bands)

    @cached_property
    def parameter_response(self) -> PyTree:
        """dC/dp (p, B, bands) of each set, for the band parameters."""
        return () if self._solution is None else _parameter_response(*self._solution)

    @cached_property
    def geometry_response(self) -> PyTree:
        """The same for every nuclear coordinate and strain."""
        return self._response(np.eye(coordinate_count(self.geometry)))

    @cached_property
    def strain_response(self) -> PyTree:
        return self._response(np.eye(coordinate_count(self.geometry))[-6:])

    @cached_property
    def volume_response(self) -> PyTree:
        """That to the six strains, without their shear."""
        return _combined(DILATION, placed(self.strain_response))

    def _response(self, directions: np.ndarray) -> PyTree:
        return () if self._solution is None else _geometry_response(*self._solution, directions)

    def contracted(self, derivatives: PyTree) -> np.ndarray:
        """Re (g . dC/dp) as (W, p), for derivatives g (W, B, bands) of each set."""
        assert self._solution is not None
        found = _contracted(*self._solution, tuple(derivatives), self.strain_response)
        return np.asarray(found, float)

    def occupation_derivative(self) -> np.ndarray:
        """dE/dp (p,) through the occupations' weights, with the levels' sum as their energy."""
        assert self._solution is not None
        return np.asarray(_occupation_derivative(*self._solution), float)


class Stack(NamedTuple):
    """The bands of several twists, in the form of `core/kernels/stacks.py`."""

    model: NeuralWaveFunction
    state: State
    geometry: Geometry
    members: list[Bands]

    @classmethod
    def of(cls, members: list[Bands]) -> "Stack":
        spare = max(each.spare for each in members)
        members = [each.widened(spare) for each in members]
        return cls(members[0].model, *stacked([(x.state, x.geometry) for x in members]), members)


@where_the_data_is()
def _combined(factors: np.ndarray, response: PyTree) -> PyTree:
    xp = namespace(response)
    return tuple(xp.tensordot(factors.astype(each.dtype), each, 1) for each in response)


def _each(function: Callable[[PyTree], PyTree], rows: PyTree, spectra: PyTree) -> PyTree:
    return over_rows(function, rows, spectra[0].states.size)


def _coefficients(form: Form, fits: Array, geometry: Geometry, spectra: PyTree) -> PyTree:
    (orbitals, spare, precision), hamiltonian = form, partial(form[0].hamiltonian, fits, geometry)

    def solved(spin: int, count: int) -> Array:
        bands = jnp.zeros((len(spectra[spin].levels), 0), precision)
        if count:
            apply = partial(hamiltonian, spin)
            bands = occupations.weighted_bands(apply, spectra[spin], count, spare, precision)
        return orbitals.completed(bands, geometry, spin)

    return tuple(solved(*each) for each in enumerate(orbitals.band_counts))


_solved = kernel()(_coefficients)


@kernel()
def _parameter_response(form: Form, fits: Array, geometry: Geometry, spectra: PyTree) -> PyTree:
    change = jax.linearize(lambda x: _coefficients(form, x, geometry, spectra), fits)[1]
    return _each(change, jnp.eye(fits.size).reshape(-1, *fits.shape), spectra)


def _deformed(form: Form, fits: Array, geometry: Geometry, spectra: PyTree, p: Array) -> PyTree:
    return _coefficients(form, fits, deform(p, jnp.zeros((0, 3)), geometry)[1], spectra)


@kernel()
def _geometry_response(
    form: Form, fits: Array, geometry: Geometry, spectra: PyTree, directions: Array
) -> PyTree:
    coefficients = partial(_deformed, form, fits, geometry, spectra)
    return _each(jax.linearize(coefficients, 0 * directions[0])[1], directions, spectra)


@kernel()
def _contracted(
    form: Form,
    fits: Array,
    geometry: Geometry,
    spectra: PyTree,
    derivatives: PyTree,
    by_strain: PyTree,
) -> Array:
    def coefficients(nuclei: Array) -> PyTree:
        return _coefficients(form, fits, geometry._replace(nuclei=nuclei), spectra)

    pull_back = jax.vjp(coefficients, geometry.nuclei)[1]
    by_nuclei = _each(lambda d: pull_back(d)[0].ravel(), derivatives, spectra)
    return jnp.hstack([by_nuclei, jnp.real(band_contribution(derivatives, by_strain))])


@kernel()
def _occupation_derivative(form: Form, fits: Array, geometry: Geometry, spectra: PyTree) -> Array:
    counts, coefficients = form[0].band_counts, partial(_deformed, form, fits, geometry, spectra)

    def mean_level(change: Array) -> Array:
        total = jnp.zeros(())
        for bands, count in zip(coefficients(change), counts, strict=True):
            logs = jnp.log(jnp.sum((bands * bands.conj()).real.astype(float), axis=0))
            if count:
                total += occupations.mean_level(logs, -jax.lax.stop_gradient(logs), count)
        return total * 2 / len(counts)

    d = jax.grad(mean_level)(jnp.zeros(coordinate_count(geometry)))
    return temperature(cell_volume(geometry.cell)) * d
