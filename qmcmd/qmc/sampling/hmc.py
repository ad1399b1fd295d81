"""Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth, Phys. Lett. B 195, 216).

All electrons move at once, and a path of n leapfrog steps travels as far as n^2 drift-diffusion
moves. Any force field keeps the path reversible and its volume constant, so the drift can be
limited near nodes at no cost in exactness. Paths see the sum over occupations.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.kernels.placement import placed
from qmcmd.core.kernels.stacks import over_twists
from qmcmd.core.kernels.types import AnyArray, Array, Geometry, PyTree, State, Trial
from qmcmd.core.lattice import wrap
from qmcmd.qmc.sampling.sampler import (
    Chain,
    Move,
    Point,
    Target,
    metropolis,
    typical_drift,
)

MOST_LEAPFROG_STEPS = 24
DRIFT_LIMIT = 2.0  # times the typical drift


class HamiltonianMonteCarlo(NamedTuple):
    target: Target
    path_length: float  # bohr
    acceptance: float

    def init(self, electrons: np.ndarray, step: float, random: Generator) -> Chain:
        point = self.evaluate(electrons)
        return Chain(point, step, typical_drift(point))

    def evaluate(self, electrons: AnyArray) -> Point:
        """By a path of no length, which needs no kernel of its own."""
        still, zeros = np.zeros(electrons.shape), np.zeros(len(electrons))
        path = Point(electrons, zeros, still), still, zeros, 1, np.float64(1)
        return self._propose(*path)[0]

    def burn_in(self, chain: Chain, random: Generator) -> Chain:
        """The drift leads a walker from anywhere."""
        return chain

    def step(self, chain: Chain, random: Generator) -> tuple[Chain, Move]:
        start, walkers = chain.point, len(chain.point.electrons)
        count = int(np.clip(round(self.path_length / chain.step), 2, MOST_LEAPFROG_STEPS))
        # Varied steps free a walker that sits where the usual step is always refused.
        steps = chain.step * random.uniform(0.6, 1.3, walkers)
        steps[random.random(walkers) < 0.05] /= 4
        path = random.standard_normal(start.electrons.shape), steps, count
        proposal = self._propose(start, *path, DRIFT_LIMIT * chain.typical_drift)
        point, move = metropolis(start, *proposal, random.random(walkers), chain.guide)
        return chain._replace(point=point), move

    def adapt(self, chain: Chain, acceptance: float) -> Chain:
        step = min(chain.step * np.exp(acceptance - self.acceptance), self.path_length / 2)
        return chain._replace(step=float(step), typical_drift=typical_drift(chain.point))

    def _propose(self, start: Point, *path: Any) -> tuple[Point, np.ndarray]:
        return placed(propose(*self.target, start._replace(excitations=()), *path))


def _kick(drift: Array, step: Array, longest_drift: Array) -> Array:
    """Half a step's momentum, step x drift, which saturates at 1 for each electron.

    At a node all electrons drift at once. Unless their sum is limited too, a walker sticks there.
    """

    def saturation(squares: Array) -> Array:
        return jnp.sqrt(jnp.sqrt(1 + squares**2))

    kick = step * drift / saturation(jnp.sum(drift**2) / longest_drift**2)
    return kick / saturation(jnp.sum(kick**2, axis=-1, keepdims=True))


@kernel()
def propose(
    trial: Trial,
    state: State,
    geometry: Geometry,
    start: Point,
    momenta: Array,
    steps: Array,
    count: Array,
    longest_drift: Array,
) -> tuple[Point, Array]:
    """The end of each walker's path, and its log Metropolis ratio (W,).

    `momenta` (W, N, 3) are standard normal, `steps` (W,) in bohr, `count` the leapfrog steps.
    """
    paths = partial(_paths, trial, count, longest_drift)
    return over_twists(paths, state, geometry, start, momenta, steps)


def _paths(
    trial: Trial,
    count: Array,
    longest_drift: Array,
    state: State,
    geometry: Geometry,
    start: Point,
    momenta: Array,
    steps: Array,
) -> tuple[Point, Array]:
    log_and_drift = jax.value_and_grad(
        lambda x: trial.log_amplitude(state, x, geometry), has_aux=True
    )
    shapes = jax.eval_shape(trial.log_amplitude, state, start.electrons[0], geometry)[1]
    blank = jax.tree.map(jnp.zeros_like, shapes)

    def path(
        x: Array, log_density: Array, drift: Array, p: Array, step: Array
    ) -> tuple[Point, Array]:
        def leapfrog(index: int, carry: PyTree) -> PyTree:
            (x, _, drift, _), p = carry
            p = p + _kick(drift, step, longest_drift)
            x = x + step * p
            (log_psi, excitations), drift = log_and_drift(x)
            end = Point(x, 2 * log_psi.astype(x.dtype), drift, excitations)
            return end, p + _kick(drift, step, longest_drift)

        first = Point(x, log_density, drift, blank), p
        end, final = jax.lax.fori_loop(0, count, leapfrog, first)
        heating = (jnp.sum(final**2) - jnp.sum(p**2)) / 2
        end = end._replace(electrons=wrap(end.electrons, geometry.cell))
        return end, end.log_density - log_density - heating

    return over_walkers(path, *start[:3], momenta, steps)  # type: ignore[arg-type]
