"""Compiled solutions of the one-body Hamiltonian, and their response."""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.kernels.compiler import kernel
from qmcmd.kernels.types import Array, Geometry, PyTree, State
from qmcmd.wavefunction import filling
from qmcmd.wavefunction.bloch_orbitals import FIT_SIZE, BlochOrbitals
from qmcmd.wavefunction.neural import NeuralWaveFunction
from qmcmd.wavefunction.response import coordinate_count, deform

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
        self.state = State(jnp.asarray(parameters.astype(model.settings.precision)))
        self.parameter_response: PyTree = ()  # dC / d(band parameters), (p, B, bands) for each set
        self.model, self.geometry, self._problem = model, geometry, None
        if isinstance(model.orbitals, BlochOrbitals):
            fits = parameters[model.layout.span(BAND_PARAMETERS)].reshape(-1, FIT_SIZE)
            spectra = _spectra(model.orbitals, fits, geometry)
            levels = [np.asarray(spectrum.levels) for spectrum in spectra]
            counts = model.orbitals.band_counts
            needed = max(map(filling.spare_bands, levels, counts))
            spare = max(needed, always_mixed * filling.SPARE_BANDS)
            spare = int(min(spare, len(levels[0]) - max(counts)))
            form = model.orbitals, spare, model.settings.precision
            self._problem = form, fits, geometry, spectra
            coefficients, self.parameter_response = _with_parameter_response(*self._problem)
            self.state = self.state._replace(bands=coefficients)

    def state_after(self, change: np.ndarray) -> State:
        """For parameters that differ by a small `change` (P,), to first order."""
        parameters, bands, _ = self.state
        change = change.astype(parameters.dtype)
        if bands:
            part = change[self.model.layout.span(BAND_PARAMETERS)]
            slopes = zip(bands, self.parameter_response, strict=True)
            bands = tuple(np.asarray(c) + np.tensordot(part, slope, 1) for c, slope in slopes)
        return State(np.asarray(parameters) + change, bands)

    @cached_property
    def geometry_response(self) -> PyTree:
        """dC/dp (p, B, bands) of each set, for every nuclear coordinate and strain."""
        return () if self._problem is None else _geometry_response(*self._problem)


@kernel()
def _spectra(orbitals: BlochOrbitals, fits: Array, geometry: Geometry) -> list[filling.Spectrum]:
    identity, spins = jnp.eye(2 * len(orbitals.miller) + 1), range(len(orbitals.band_counts))
    matrices = [orbitals.hamiltonian(fits, geometry, spin, identity) for spin in spins]
    return [filling.Spectrum(*jnp.linalg.eigh(matrix)) for matrix in matrices]


def _coefficients(form: Form, fits: Array, geometry: Geometry, spectra: PyTree) -> PyTree:
    (orbitals, spare, precision), hamiltonian = form, partial(form[0].hamiltonian, fits, geometry)
    return tuple(
        filling.weighted_bands(partial(hamiltonian, spin), spectra[spin], count, spare, precision)
        if count
        else jnp.zeros((len(spectra[spin].levels), 0), precision)
        for spin, count in enumerate(orbitals.band_counts)
    )


@kernel()
def _with_parameter_response(form: Form, fits: Array, *where: PyTree) -> PyTree:
    coefficients, change = jax.linearize(lambda x: _coefficients(form, x, *where), fits)
    return coefficients, jax.lax.map(change, jnp.eye(fits.size).reshape(-1, *fits.shape))


@kernel()
def _geometry_response(form: Form, fits: Array, geometry: Geometry, spectra: PyTree) -> PyTree:
    def coefficients(change: Array) -> PyTree:
        return _coefficients(form, fits, deform(change, jnp.zeros((0, 3)), geometry)[1], spectra)

    count = coordinate_count(geometry)
    return jax.lax.map(jax.linearize(coefficients, jnp.zeros(count))[1], jnp.eye(count))
