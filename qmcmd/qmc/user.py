"""`measure`: the estimators on any function `log_psi(electrons, nuclei, cell)`."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.pairs import cell_inverse
from qmcmd.core.kernels.types import Array, Derivatives, Geometry, SlaterField, State
from qmcmd.core.lattice import reduction
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.errors import InputError
from qmcmd.io.config import validated
from qmcmd.qmc.dmc import projection
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.sampling import walkers
from qmcmd.qmc.sampling.sampler import equilibrate
from qmcmd.qmc.vmc import measuring
from qmcmd.qmc.vmc.method import Method
from qmcmd.qmc.vmc.state import Context, Setup, Training, VMCState, Walkers, WaveFunction
from qmcmd.qmc.wavefunction.neural import NeuralWaveFunction
from qmcmd.settings import EstimatorSettings, SamplingSettings, VMCSettings

LogPsi = Callable[[Array, Array, Array | None], Array]


@dataclass(frozen=True)
class UserWaveFunction:
    function: LogPsi
    # From the reduced cell that the kernels use back to the cell that the user wrote.
    restore_cell: tuple[tuple[float, ...], ...] = ()
    twisted: bool = False  # the wrap's phase is put back, which a ratio of two Psi needs

    def log_psi(self, state: State, electrons: Array, geometry: Geometry) -> Array:
        cell = geometry.cell
        phase: Any = 0
        if cell is not None:
            # Wrapped, so that a function with a finite sum over images stays accurate.
            cell = np.array(self.restore_cell) @ cell
            turns = jnp.floor(electrons @ cell_inverse(cell))
            electrons = electrons - turns @ cell
            phase = 2j * np.pi * turns.sum(0) @ geometry.twist[0] if self.twisted else 0
        return jnp.asarray(self.function(electrons, geometry.nuclei, cell)) + phase

    def signed_log_psi(self, *walker: Any) -> tuple[Array, Array]:
        return self.log_psi(*walker), jnp.ones(())

    def log_amplitude(
        self, state: State, electrons: Array, geometry: Geometry
    ) -> tuple[Array, tuple[()]]:
        return self.log_psi(state, electrons, geometry).real, ()

    def derivatives(self, state: State, electrons: Array, geometry: Geometry) -> Derivatives:
        """Second-order forward differentiation along each coordinate: exact for any function."""

        def along(direction: Array) -> tuple[Array, Array]:
            def first(at: Array) -> Array:
                return jax.jvp(lambda x: self.log_psi(state, x, geometry), (at,), (direction,))[1]

            return jax.jvp(first, (electrons,), (direction,))

        axes = jnp.eye(electrons.size).reshape(-1, *electrons.shape)
        gradients, curvatures = jax.lax.map(along, axes, batch_size=min(electrons.size, 12))
        gradient = gradients.reshape(electrons.shape)
        nothing = SlaterField(jnp.zeros_like(electrons), jnp.zeros((len(electrons), 3, 3)))
        return Derivatives(gradient, curvatures.sum(), gradient, nothing)


def measure(
    log_psi: LogPsi,
    system: System,
    samples: int = 100_000,
    seed: int = 0,
    dmc: bool = False,
    **estimators: Any,
) -> Measurement:
    """Energy, forces and stress of any wave function, in atomic units.

    Args:
        log_psi: a JAX function of electrons (N, 3) with up spins first, nuclei (M, 3) and the cell
            (3, 3) or None. It returns log Psi, complex where Psi changes sign or has a phase. It
            must carry the system's twist itself.
        system: the nuclei, cell and spins.
        samples: rounded up to a whole number for each walker.
        seed: the same seed gives the same numbers.
        dmc: add `dmc_energy`, and for a cell `dmc_pressure`, by diffusion Monte Carlo.
        estimators: any key of the `[estimators]` settings, such as `hellmann_feynman="ibp1"`.
    """
    choice = validated(EstimatorSettings, estimators)
    for name, value, least in (("samples", samples, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    cell, trial = system.cell, UserWaveFunction(log_psi)
    if cell is not None:
        transform = reduction(cell)
        cell = transform @ cell
        restore = tuple(map(tuple, np.linalg.inv(transform).round()))
        twisted = (dmc or system.has_pseudopotentials) and bool(system.twist.any())
        trial = UserWaveFunction(log_psi, restore, twisted)
    sampling = SamplingSettings(walkers=512 if samples >= 8192 else 64)
    settings = VMCSettings(sampling=sampling, estimators=choice, samples=int(samples))
    method = Method.of(system, settings, is_neural=False)
    hamiltonian = Hamiltonian.of(system.ions, cell, sampling.ewald_tolerance)
    twists, reduced = np.array([[system.twist] * 2]), dataclasses.replace(system, cell=cell)
    setup = Setup(reduced, hamiltonian, np.eye(3), cell, cell, twists, np.ones(1), method)
    psi = WaveFunction(cast(NeuralWaveFunction, trial), np.zeros(0))  # it is never optimised
    context = Context(settings, Ranks(), Ranks().random(seed))

    bands, start = psi.bands(setup, 0), walkers.place(system, sampling.walkers, context.random)
    if shape := jax.eval_shape(trial.log_psi, bands.state, start[0], bands.geometry).shape:
        raise InputError(f"log_psi must return one number, not an array of shape {shape}.")
    first = Walkers((start,), walkers.first_step(system))
    sampler, chain = first.chain(0, bands, setup, context)
    if not np.isfinite(chain.point.log_density).all():
        raise InputError(
            "log_psi is NaN or infinite for electrons near the nuclei. Where Psi can be negative, "
            "take the logarithm of a complex number."
        )
    # An extra round, since nothing says how far this wave function is from the first guess.
    chain, _ = equilibrate(sampler, chain, context.ranks, context.random, method.is_guided)
    vmc = VMCState(setup, psi, first.after(0, chain), Training(0))
    result, measured = measuring.measure(vmc, context, {})
    assert isinstance(result, Measurement)
    if dmc:
        *_, done = projection.project(vmc._replace(walkers=measured), context)
        result = projection.corrected(result, done, reduced)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result
