"""Drift and diffusion with a Metropolis test, which samples |Psi|^2 exactly at any time step t.

    x' = x + t v(x) + sqrt(t) xi,      v_i = q_i 2 / (1 + sqrt(1 + 2 t q_i^2))

q is the drift Re grad log Psi, limited near a node as by Umrigar, Nightingale and Runge (J. Chem.
Phys. 99, 2865). A move across a node is refused.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.kernels.stacks import joined, over_twists
from qmcmd.core.kernels.types import Array, Geometry, PyTree, State, Trial
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.sampling.sampler import Target

STEPS_AT_ONCE = 50


class Walk(NamedTuple):
    electrons: np.ndarray  # (W, N, 3) at its end
    energies: np.ndarray  # (steps, W): Re E_L
    acceptance: np.ndarray  # the accepted fraction of each replica's squared displacements


class _Point(NamedTuple):
    electrons: Array
    log_psi: Array  # complex; a sign is a phase of pi
    gradient: Array
    energy: Array


def walk(
    target: Target,
    hamiltonian: Hamiltonian,
    electrons: np.ndarray,
    timestep: float,
    time: float,
    randoms: Sequence[np.random.Generator],
    between: Callable[[], None],
    may_cross: bool = False,
) -> Walk:
    """For at least this imaginary `time`, in 1 / Ha. `between` is called every few steps.

    The `target` is a stack of replicas, each with one of the `randoms`.
    """
    (trial, *where), count, parts = target, len(randoms), []
    shape = len(electrons) // count, 1 + STEPS_AT_ONCE, *electrons.shape[1:]
    for _ in range(math.ceil(time / timestep / STEPS_AT_ONCE)):
        numbers = joined(
            [(each.standard_normal(shape), each.random(shape[:2])) for each in randoms]
        )
        rules = np.float64(timestep), np.bool_(may_cross)
        electrons, series = jax.device_get(
            _steps(trial, hamiltonian, *rules, *where, electrons, *numbers)
        )
        parts.append(series)
        between()
    energies, squares, probabilities = np.concatenate(parts, axis=1).T
    each = zip(np.hsplit(probabilities, count), np.hsplit(squares, count), strict=True)
    return Walk(electrons, energies, np.array([np.average(p, weights=x) for p, x in each]))


@kernel(static=2)
def _steps(
    trial: Trial, hamiltonian: Hamiltonian, timestep: Array, may_cross: Array, *stack: Any
) -> PyTree:
    return over_twists(partial(_of_replica, trial, hamiltonian, timestep, may_cross), *stack)


def _of_replica(
    trial: Trial,
    hamiltonian: Hamiltonian,
    timestep: Array,
    may_cross: Array,
    state: State,
    geometry: Geometry,
    electrons: Array,
    normal: Array,
    uniform: Array,
) -> PyTree:
    """The ends, and (W, steps, 3): the local energy, the squared move and its probability.

    The first of the random numbers (W, 1 + steps, ...) are for a step that evaluates the start.
    """

    def at(x: Array) -> _Point:
        log, sign = trial.signed_log_psi(state, x, geometry)
        local = hamiltonian.local_energy(trial, state, x, geometry)
        log = log.astype(complex) + 1j * np.pi * (sign < 0)
        return _Point(
            x, log, local.derivatives.gradient.astype(complex), local.total.real.astype(float)
        )

    def centre(point: _Point) -> Array:
        drift = point.gradient.real
        squares = timestep * jnp.sum(drift**2, -1, keepdims=True)
        return point.electrons + timestep * drift * 2 / (1 + jnp.sqrt(1 + 2 * squares))

    def step(old: _Point, numbers: PyTree) -> PyTree:
        normal, uniform, is_first = numbers
        new = at(centre(old) + ~is_first * jnp.sqrt(timestep) * normal)
        back = jnp.sum((old.electrons - centre(new)) ** 2) / timestep
        change, move = new.log_psi - old.log_psi, new.electrons - old.electrons
        log_ratio = 2 * change.real + (jnp.sum(normal**2) - back) / 2
        # At a node the phase jumps by pi beyond its gradient's part, also at a twist of 1/2.
        jump = change.imag - jnp.sum((old.gradient + new.gradient).imag * move) / 2
        is_allowed = jnp.isfinite(log_ratio + new.energy) & (may_cross | (jnp.cos(jump) > 0))
        probability = jnp.where(is_allowed, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
        is_taken = is_first | (uniform < probability)
        now = jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), new, old)
        return now, jnp.stack([now.energy, jnp.sum(move**2), probability])

    def of_walker(x: Array, normal: Array, uniform: Array) -> PyTree:
        blank = _Point(x, jnp.zeros((), complex), jnp.zeros(x.shape, complex), jnp.zeros(()))
        end, series = jax.lax.scan(step, blank, (normal, uniform, np.arange(len(normal)) == 0))
        return end.electrons, series[1:]

    return over_walkers(of_walker, electrons, normal, uniform, copies=hamiltonian.copies)
