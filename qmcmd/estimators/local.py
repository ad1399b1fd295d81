"""Everything that the estimators need from one configuration, in one compiled kernel."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.estimators import stein_fields
from qmcmd.estimators.energy_slope import coulomb_slope, kinetic_slope, nonlocal_slope
from qmcmd.estimators.estimator import InBands, Local
from qmcmd.estimators.flows import flows
from qmcmd.hamiltonian.hamiltonian import Hamiltonian, ratio_to
from qmcmd.kernels.compiler import kernel, over_walkers
from qmcmd.kernels.types import Array, Geometry, PyTree, State, Trial
from qmcmd.wavefunction.bands import Bands
from qmcmd.wavefunction.response import (
    band_contribution,
    coordinate_count,
    deform,
    mean_derivatives,
)


@dataclass(frozen=True)
class Observer:
    """What is measured, and on which wave function."""

    trial: Trial
    hamiltonian: Hamiltonian
    up: int
    forms: tuple[str, ...]  # names of Hellmann-Feynman estimators
    with_controls: bool
    in_bands: bool = False  # the response is to the volume alone, and `Local.bands` has the rest


@kernel()
def observe(
    observer: Observer, state: State, response: PyTree, geometry: Geometry, electrons: Array
) -> Local:
    """For electrons (W, N, 3) with their fillings in `state`; `response` is the bands' in p."""
    local = over_walkers(
        lambda x, filling: _observe(observer, state._replace(filling=filling), geometry, x),
        electrons,
        state.filling,
        laplacian=True,
    )
    last = slice(-len(response[0]) if response else None, None)
    slopes = local.slopes.at[:, last].add(band_contribution(local.bands.slopes, response))
    pulay = local.pulay.at[:, last].add(jnp.real(band_contribution(local.bands.spread, response)))
    kept = local.bands if observer.in_bands else None
    return local._replace(slopes=slopes, pulay=2 * pulay, bands=kept)


def response_for(observer: Observer, bands: Bands) -> PyTree:
    return bands.volume_response if observer.in_bands else bands.geometry_response


def observed_again(
    observer: Observer, bands: Bands, local: Local, deviation: np.ndarray | None = None
) -> Local:
    """The same walkers, by another observer or with a small `deviation` of the parameters."""
    state = bands.state if deviation is None else bands.state_after(deviation)
    arguments = state._replace(filling=local.filling), response_for(observer, bands), bands.geometry
    return jax.device_get(observe(observer, *arguments, local.electrons))


def _for_each_filling(function: Callable[[State], PyTree], state: State) -> PyTree:
    """Results along a new leading axis. What does not depend on the filling is computed once."""
    if not state.filling:
        return jax.tree.map(lambda leaf: leaf[None], function(state))
    return jax.vmap(lambda filling: function(state._replace(filling=filling)))(state.filling)


def _observe(observer: Observer, state: State, geometry: Geometry, electrons: Array) -> Local:
    trial, hamiltonian = observer.trial, observer.hamiltonian

    def energy_and_slopes(filled: State) -> PyTree:
        walker = trial, filled, electrons, geometry
        energy = hamiltonian.local_energy(*walker)
        shear, trace = kinetic_slope(energy, geometry)
        others = shear + trace + nonlocal_slope(hamiltonian, ratio_to(*walker), electrons, geometry)
        return energy, shear, others

    def logs(change: Array, bands: PyTree) -> Array:
        deformed, there = deform(change, electrons, geometry), state._replace(bands=bands)
        return _for_each_filling(lambda filled: trial.signed_log_psi(filled, *deformed)[0], there)

    energies, shear, others = _for_each_filling(energy_and_slopes, state)
    first = jax.tree.map(lambda leaf: leaf[0], energies)
    potential, nodal_gradient = first.potential, first.derivatives.nodal_gradient
    energy, drift = energies.total.mean(), energies.derivatives.gradient.real.mean(0)
    deviations, origin = energies.total - energy, jnp.zeros(coordinate_count(geometry))
    log_psi, pull_back = jax.vjp(logs, origin, state.bands)
    slopes, through_bands = mean_derivatives(pull_back, log_psi)
    pulay, pulay_bands = origin, ()
    if state.filling:
        pulay, pulay_bands = pull_back((deviations.conj() / len(log_psi)).astype(log_psi.dtype))
    if geometry.cell is not None:
        slopes = slopes.at[-6:-3].add(len(electrons) / 2)  # the strain's Jacobian

    charges, controls, flowing = np.array(hamiltonian.coulomb.charges), None, None
    if observer.with_controls:
        controls = stein_fields.controls(potential, drift, geometry, hamiltonian.ions, observer.up)
        without_nonlocal = energies.kinetic + potential.energy - energy.real
        flowing = flows(potential, charges, energies.derivatives.gradient, without_nonlocal)
    node_distance = 1 / jnp.linalg.norm(nodal_gradient)
    return Local(
        electrons=electrons,
        filling=state.filling,
        log_psi=log_psi,
        energy=energy,
        node_distance=node_distance,
        winding=jnp.linalg.norm(nodal_gradient.imag) * node_distance,
        drift=drift,
        operators={
            form: coulomb_slope(form, potential, charges, drift) + others.mean(0)
            for form in observer.forms
        },
        kinetic_shear=shear.mean(0),
        slopes=slopes,
        controls=controls,
        flows=flowing,
        energy_variance=jnp.abs(deviations[0]) ** 2,
        pulay=pulay,
        bands=InBands(through_bands, pulay_bands, stein_fields.dipoles(potential, drift)),
    )
