"""Everything that the estimators need from one configuration, in one compiled kernel."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.estimators import stein_fields
from qmcmd.estimators.energy_slope import coulomb_slope, kinetic_slope, nonlocal_slope
from qmcmd.estimators.estimator import Local
from qmcmd.hamiltonian.hamiltonian import Hamiltonian, ratio_to
from qmcmd.kernels.arrays import short_sum
from qmcmd.kernels.compiler import kernel, over_walkers
from qmcmd.kernels.types import Array, Geometry, PyTree, State, Trial
from qmcmd.wavefunction.response import band_contribution, coordinate_count, deform, log_derivatives


@dataclass(frozen=True)
class Observer:
    """What is measured, and on which wave function."""

    trial: Trial
    hamiltonian: Hamiltonian
    up: int
    forms: tuple[str, ...]  # names of Hellmann-Feynman estimators
    with_controls: bool


@kernel()
def observe(
    observer: Observer, state: State, response: PyTree, geometry: Geometry, electrons: Array
) -> Local:
    """For electrons (W, N, 3) with their fillings in `state`; `response` is the bands' in p."""
    local, through_bands = over_walkers(
        lambda x, filling: _observe(observer, state._replace(filling=filling), geometry, x),
        electrons,
        state.filling,
        laplacian=True,
    )
    slopes = local.slopes + band_contribution(through_bands[0], response)
    pulay = local.pulay + band_contribution(through_bands[1], response)
    return local._replace(slopes=slopes, pulay=2 * pulay.real)


def _for_each_filling(function: Callable[[State], PyTree], state: State) -> PyTree:
    """Results along a new leading axis. What does not depend on the filling is computed once."""
    if not state.filling:
        return jax.tree.map(lambda leaf: leaf[None], function(state))
    return jax.vmap(lambda filling: function(state._replace(filling=filling)))(state.filling)


def _observe(
    observer: Observer, state: State, geometry: Geometry, electrons: Array
) -> tuple[Local, PyTree]:
    trial, hamiltonian = observer.trial, observer.hamiltonian
    origin = jnp.zeros(coordinate_count(geometry))

    def differentiate(filled: State) -> PyTree:
        def log_psi(change: Array, bands: PyTree) -> Array:
            deformed = deform(change, electrons, geometry)
            return trial.signed_log_psi(filled._replace(bands=bands), *deformed)[0]

        walker = trial, filled, electrons, geometry
        energy = hamiltonian.local_energy(*walker)
        shear, trace = kinetic_slope(energy, geometry)
        others = shear + trace + nonlocal_slope(hamiltonian, ratio_to(*walker), electrons, geometry)
        return energy, shear, others, *log_derivatives(log_psi, origin, filled.bands)

    energies, shear, others, log_psi, *in_p = _for_each_filling(differentiate, state)
    _, _, potential, (_, _, nodal_gradient) = jax.tree.map(lambda leaf: leaf[0], energies)
    energy, drift = energies.total.mean(), energies.derivatives.gradient.real.mean(0)
    deviation = (energies.total[0] - energy).astype(energies.kinetic.dtype)
    slopes, through_bands = jax.tree.map(lambda each: short_sum(each) / len(each), in_p)
    pulay, pulay_bands = origin, ()
    if state.filling:
        pulay, pulay_bands = jax.tree.map(lambda x: deviation.conj() / 2 * (x[0] - x[1]), in_p)
    if geometry.cell is not None:
        slopes = slopes.at[-6:-3].add(len(electrons) / 2)  # the strain's Jacobian

    charges, controls = np.array(hamiltonian.coulomb.charges), None
    if observer.with_controls:
        controls = stein_fields.controls(potential, drift, geometry, hamiltonian.ions, observer.up)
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
        energy_variance=jnp.abs(deviation) ** 2,
        pulay=pulay,
    ), (through_bands, pulay_bands)
