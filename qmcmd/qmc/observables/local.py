"""Everything that the estimators need from one configuration, in one compiled kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.kernels.placement import placed
from qmcmd.core.kernels.stacks import over_twists
from qmcmd.core.kernels.types import Array, Geometry, PyTree, State, Trial
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian, LocalEnergy
from qmcmd.qmc.observables import space_warp, stein_fields
from qmcmd.qmc.observables.accumulator import InBands, LocalObservables
from qmcmd.qmc.observables.energy_derivative import coulomb_derivative, kinetic_derivative
from qmcmd.qmc.observables.zero_variance import zero_variance_terms
from qmcmd.qmc.wavefunction.bands import Bands
from qmcmd.qmc.wavefunction.response import (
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
) -> LocalObservables:
    """For electrons (W, N, 3) with their occupations in `state`; `response` is the bands' in p."""
    return over_twists(partial(_at_twist, observer), state, geometry, response, electrons)


def _at_twist(
    observer: Observer, state: State, geometry: Geometry, response: PyTree, electrons: Array
) -> LocalObservables:
    if observer.hamiltonian.semilocal is not None:
        return over_walkers(
            lambda x, z: _observe_warped(
                observer, state._replace(occupation=z), response, geometry, x
            ),
            electrons,
            state.occupation,
            copies=observer.hamiltonian.copies,
        )
    local = over_walkers(
        lambda x, occupation: _observe(
            observer, state._replace(occupation=occupation), geometry, x
        ),
        electrons,
        state.occupation,
        copies=observer.hamiltonian.copies,
    )
    last = slice(-len(response[0]) if response else None, None)
    d_log_psi = local.d_log_psi.at[:, last].add(band_contribution(local.bands.d_log_psi, response))
    pulay = local.pulay.at[:, last].add(jnp.real(band_contribution(local.bands.spread, response)))
    kept = local.bands if observer.in_bands else None
    return local._replace(d_log_psi=d_log_psi, pulay=2 * pulay, bands=kept)


def response_for(observer: Observer, bands: Bands) -> PyTree:
    return bands.volume_response if observer.in_bands else bands.geometry_response


def observed_again(
    observer: Observer, bands: Bands, local: LocalObservables, deviation: np.ndarray | None = None
) -> LocalObservables:
    """The same walkers, by another observer or with a small `deviation` of the parameters."""
    state = bands.state if deviation is None else bands.state_after(deviation)
    occupied = state._replace(occupation=local.occupation)
    arguments = occupied, response_for(observer, bands), bands.geometry
    again: LocalObservables = placed(observe(observer, *arguments, local.electrons))
    return again._replace(weight=local.weight)


def _by_occupation(function: Callable[[State], PyTree], state: State) -> PyTree:
    """Results along a new leading axis. What does not depend on the occupation is computed once."""
    if not state.occupation:
        return jax.tree.map(lambda leaf: leaf[None], function(state))
    return jax.vmap(lambda z: function(state._replace(occupation=z)))(state.occupation)


def _observe(
    observer: Observer, state: State, geometry: Geometry, electrons: Array
) -> LocalObservables:
    trial, hamiltonian = observer.trial, observer.hamiltonian

    def energy_and_virial(occupied: State) -> PyTree:
        energy = hamiltonian.local_energy(trial, occupied, electrons, geometry)
        return energy, *kinetic_derivative(energy, geometry)

    def logs(change: Array, bands: PyTree) -> Array:
        deformed, there = deform(change, electrons, geometry), state._replace(bands=bands)
        return _by_occupation(lambda occupied: trial.signed_log_psi(occupied, *deformed)[0], there)

    energies, shear, trace = _by_occupation(energy_and_virial, state)
    origin = jnp.zeros(coordinate_count(geometry))
    log_psi, pull_back = jax.vjp(logs, origin, state.bands)
    d_log_psi, through_bands = mean_derivatives(pull_back, log_psi)
    local = _common(observer, state, geometry, electrons, energies, log_psi, d_log_psi)
    deviations, pulay, pulay_bands = energies.total - local.energy, origin, ()
    if state.occupation:
        pulay, pulay_bands = pull_back((deviations.conj() / len(log_psi)).astype(log_psi.dtype))

    potential = jax.tree.map(lambda leaf: leaf[0], energies.potential)
    charges, terms = np.array(hamiltonian.coulomb.charges), None
    if observer.with_controls:
        relative = energies.total - local.energy.real
        terms = zero_variance_terms(potential, charges, energies.derivatives, relative)
    return local._replace(
        operators={
            form: coulomb_derivative(form, potential, charges, local.drift)
            + (shear + trace).mean(0)
            for form in observer.forms
        },
        singular=shear.mean(0),
        zero_variance=terms,
        pulay=pulay,
        bands=InBands(through_bands, pulay_bands, stein_fields.dipoles(potential, local.drift)),
    )


def _observe_warped(
    observer: Observer, state: State, response: PyTree, geometry: Geometry, electrons: Array
) -> LocalObservables:
    """With pseudopotentials the warped dE_L/dp stands in for every Hellmann-Feynman form."""
    trial, hamiltonian = observer.trial, observer.hamiltonian
    weights = space_warp.warp_weights(electrons, geometry, hamiltonian)

    def after(function: Callable[..., PyTree], change: Array) -> PyTree:
        there, *walker = space_warp.warped(change, weights, response, state, electrons, geometry)
        return _by_occupation(lambda occupied: function(occupied, *walker), there)

    def mean_energy(change: Array) -> tuple[Array, LocalEnergy]:
        energies = after(partial(hamiltonian.local_energy, trial), change)
        return energies.total.real.mean(), energies

    def logs(change: Array) -> tuple[Array, Array]:
        log_psi = after(trial.signed_log_psi, change)[0]
        return log_psi.real.astype(float), log_psi

    origin = jnp.zeros(coordinate_count(geometry))
    operator, energies = jax.grad(mean_energy, has_aux=True)(origin)
    _, pull_back, log_psi = jax.vjp(logs, origin, has_aux=True)
    (d_log_psi,) = pull_back(jnp.full(len(log_psi), 1 / len(log_psi)))
    jacobian = space_warp.jacobian_derivative(electrons, geometry, hamiltonian)
    d_log_psi = d_log_psi.at[: len(jacobian)].add(jacobian)
    local = _common(observer, state, geometry, electrons, energies, log_psi, d_log_psi)
    deviations = (energies.total - local.energy).real / len(log_psi)
    return local._replace(
        operators=dict.fromkeys(observer.forms, operator),
        singular=operator,
        pulay=2 * pull_back(deviations)[0] if state.occupation else origin,
    )


def _common(
    observer: Observer,
    state: State,
    geometry: Geometry,
    electrons: Array,
    energies: LocalEnergy,
    log_psi: Array,
    d_log_psi: Array,
) -> LocalObservables:
    """All that does not depend on the form of dH/dp, from the `energies` of each occupation."""
    first = jax.tree.map(lambda leaf: leaf[0], energies)
    energy, drift = energies.total.mean(), energies.derivatives.gradient.real.mean(0)
    nodal_gradient, controls = first.derivatives.nodal_gradient, None
    node_distance = 1 / jnp.linalg.norm(nodal_gradient)
    if geometry.cell is not None:
        d_log_psi = d_log_psi.at[-6:-3].add(len(electrons) / 2)  # the strain's Jacobian
    if observer.with_controls:
        ions = observer.hamiltonian.ions
        controls = stein_fields.controls(first.potential, drift, geometry, ions, observer.up)
    return LocalObservables(
        electrons=electrons,
        occupation=state.occupation,
        log_psi=log_psi,
        energy=energy,
        node_distance=node_distance,
        winding=jnp.linalg.norm(nodal_gradient.imag) * node_distance,
        drift=drift,
        operators={},
        singular=None,
        d_log_psi=d_log_psi,
        controls=controls,
        zero_variance=None,
        energy_variance=jnp.abs(first.total - energy) ** 2,
        pulay=None,
    )
