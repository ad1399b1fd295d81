"""Everything that the estimators need from one configuration, in one compiled kernel.

Derivatives are taken in p: the 3 M nuclear coordinates, then the six Voigt strains of a cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import kernel, over_walkers
from qmcmd.estimators import hellmann_feynman, stein_fields
from qmcmd.hamiltonian.cell import UNIT_STRAINS
from qmcmd.hamiltonian.coulomb import Coulomb
from qmcmd.hamiltonian.kinetic import kinetic_energy, kinetic_virial
from qmcmd.hamiltonian.periodic import leading_sum
from qmcmd.types import Array, Geometry, PyTree, State, Trial
from qmcmd.wavefunction import response as derivatives


class Local(NamedTuple):
    """Each array leads with the walker axis."""

    electrons: Any  # (N, 3)
    filling: Any
    log_psi: Any  # (fillings,)
    energy: Any  # local energy; complex where Psi is
    node_distance: Any  # 1 / |grad log Psi|, of the lowest filling
    winding: Any  # the share of that gradient that is the phase's
    drift: Any  # (N, 3): Re grad log Psi
    operators: dict[str, Any]  # (p,): dH/dp, for each Hellmann-Feynman estimator
    kinetic_shear: Any  # (p,): the operators' part that grows as 1 / node_distance^2
    slopes: Any  # (p,): O = d log Psi / dp, with the strain's Jacobian
    controls: stein_fields.Controls | None
    # Energy and slopes are means over the walker's fillings. These are what they vary by:
    energy_variance: Any
    pulay: Any  # (p,): 2 Re of the covariance of E_L and conj(O)

    @property
    def has_phase(self) -> bool:
        """Whether Psi is truly complex: a sign, or a twist of one half, is no phase."""
        return bool(np.median(self.winding) > 0.05)


@dataclass(frozen=True)
class Observer:
    """What is measured, and on which wave function."""

    trial: Trial
    coulomb: Coulomb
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
    slopes = local.slopes + derivatives.band_contribution(through_bands[0], response)
    pulay = local.pulay + derivatives.band_contribution(through_bands[1], response)
    return local._replace(slopes=slopes, pulay=2 * pulay.real)


def _for_each_filling(function: Callable[[State], PyTree], state: State) -> PyTree:
    """Results along a new leading axis. What does not depend on the filling is computed once."""
    if not state.filling:
        return jax.tree.map(lambda leaf: leaf[None], function(state))
    return jax.vmap(lambda filling: function(state._replace(filling=filling)))(state.filling)


def _observe(
    observer: Observer, state: State, geometry: Geometry, electrons: Array
) -> tuple[Local, PyTree]:
    trial, numbers = observer.trial, observer.coulomb.numbers
    origin = jnp.zeros(derivatives.coordinate_count(geometry))

    def differentiate(filled: State) -> PyTree:
        def log_psi(change: Array, bands: PyTree) -> Array:
            deformed = derivatives.deform(change, electrons, geometry)
            return trial.log_psi(filled._replace(bands=bands), *deformed)

        in_p = derivatives.log_derivatives(log_psi, origin, filled.bands)
        return trial.derivatives(filled, electrons, geometry), *in_p

    (gradients, laplacians, (nodal_gradient, *_)), values, *in_p = _for_each_filling(
        differentiate, state
    )
    kinetics = jax.vmap(kinetic_energy)(gradients, laplacians)
    kinetic, drift = kinetics.mean(), gradients.real.mean(0)
    deviations = kinetics - kinetic
    slopes, through_bands = jax.tree.map(lambda each: leading_sum(each) / len(each), in_p)
    pulay, pulay_bands = origin, ()
    if state.filling:
        half = deviations[0].conj() / 2
        pulay, pulay_bands = jax.tree.map(lambda each: half * (each[0] - each[1]), in_p)
    potential = observer.coulomb.evaluate(electrons, geometry)
    virial, shear = jnp.zeros(0), origin
    if geometry.cell is not None:
        motion = jax.vmap(kinetic_virial)(gradients, kinetics).mean(0)
        virial = jnp.tensordot(UNIT_STRAINS, potential.virial + motion, 2)
        traceless = motion - jnp.trace(motion) / 3 * np.eye(3)
        shear = shear.at[-6:].set(jnp.tensordot(UNIT_STRAINS, traceless, 2))
        slopes = slopes.at[-6:-3].add(len(electrons) / 2)

    def operator(form: str) -> Array:
        x, q = potential.nucleus_pairs.vectors, drift.T[:, None, None]
        pull = hellmann_feynman.ESTIMATORS[form](x, q, potential.kappa).sum((1, 3))
        forces = potential.smooth_forces + (pull * np.array(numbers)).T
        return jnp.concatenate([-forces.ravel(), virial])

    controls = None
    if observer.with_controls:
        controls = stein_fields.controls(potential, drift, geometry, numbers, observer.up)
    node_distance = 1 / jnp.linalg.norm(nodal_gradient)
    winding = jnp.linalg.norm(nodal_gradient.imag) * node_distance
    operators = {form: operator(form) for form in observer.forms}
    energy = kinetic + potential.energy
    local = Local(
        electrons,
        state.filling,
        values,
        energy,
        node_distance,
        winding,
        drift,
        operators,
        shear,
        slopes,
        controls,
        jnp.abs(deviations[0]) ** 2,
        pulay,
    )
    return local, (through_bands, pulay_bands)
