"""Everything that the estimators need from one configuration, in one compiled kernel.

Derivatives are taken in p: the 3 M nuclear coordinates, then the six Voigt strains of a cell.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import kernel, over_walkers
from qmcmd.estimators import hellmann_feynman, stein_fields
from qmcmd.hamiltonian.cell import UNIT_STRAINS
from qmcmd.hamiltonian.coulomb import Coulomb
from qmcmd.hamiltonian.kinetic import kinetic_energy, kinetic_virial
from qmcmd.types import Array, Geometry, PyTree, State, Trial
from qmcmd.wavefunction import response as derivatives


class Local(NamedTuple):
    """Each array leads with the walker axis."""

    electrons: Any  # (N, 3)
    energy: Any  # local energy; complex where Psi is
    node_distance: Any  # 1 / |grad log Psi|
    drift: Any  # (N, 3): Re grad log Psi
    operators: dict[str, Any]  # (p,): dH/dp, for each Hellmann-Feynman estimator
    kinetic_shear: Any  # (p,): the operators' part that grows as 1 / node_distance^2
    slopes: Any  # (p,): O = d log Psi / dp, with the strain's Jacobian
    controls: stein_fields.Controls | None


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
    """For electrons (W, N, 3); `response` is the bands' derivative in p."""
    local, through_bands = over_walkers(
        lambda x: _observe(observer, state, geometry, x), electrons, laplacian=True
    )
    slopes = local.slopes + derivatives.band_contribution(through_bands, response)
    return local._replace(slopes=slopes)


def _observe(
    observer: Observer, state: State, geometry: Geometry, electrons: Array
) -> tuple[Local, PyTree]:
    trial, numbers = observer.trial, observer.coulomb.numbers
    gradient, laplacian = trial.derivatives(state, electrons, geometry)
    kinetic, drift = kinetic_energy(gradient, laplacian), gradient.real
    potential = observer.coulomb.evaluate(electrons, geometry)

    def log_psi(change: Array, bands: PyTree) -> Array:
        deformed = derivatives.deform(change, electrons, geometry)
        return trial.log_psi(state._replace(bands=bands), *deformed)

    origin = jnp.zeros(derivatives.coordinate_count(geometry))
    slopes, through_bands = derivatives.log_derivatives(log_psi, origin, state.bands)
    virial, shear = jnp.zeros(0), origin
    if geometry.cell is not None:
        motion = kinetic_virial(gradient, kinetic)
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
    node_distance = 1 / jnp.linalg.norm(gradient)
    operators = {form: operator(form) for form in observer.forms}
    energy = kinetic + potential.energy
    local = Local(electrons, energy, node_distance, drift, operators, shear, slopes, controls)
    return local, through_bands
