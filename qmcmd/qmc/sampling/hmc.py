"""Hamiltonian Monte Carlo proposals for all electrons at once.

A path of n leapfrog steps travels as far as n^2 drift-diffusion moves. Any force field keeps the
path reversible and its volume constant, so the drift can be limited near nodes at no cost in
exactness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.kernels.types import AnyArray, Array, Geometry, PyTree, State, Trial


class Point(NamedTuple):
    """Walkers with what a move needs to know about them."""

    electrons: AnyArray  # (W, N, 3)
    log_density: AnyArray  # (W,): log |Psi|^2, summed over occupations
    drift: AnyArray  # (W, N, 3): half its gradient
    occupation: PyTree = ()  # drawn for these electrons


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
) -> tuple[Point, Array, PyTree]:
    """The end of each walker's path, its log Metropolis ratio (W,), and the excitations there.

    `momenta` (W, N, 3) are standard normal, `steps` (W,) in bohr, `count` the leapfrog steps.
    """
    log_and_drift = jax.value_and_grad(
        lambda x: trial.log_amplitude(state, x, geometry), has_aux=True
    )
    shapes = jax.eval_shape(trial.log_amplitude, state, start.electrons[0], geometry)[1]
    blank = jax.tree.map(jnp.zeros_like, shapes)

    def path(
        x: Array, log_density: Array, drift: Array, p: Array, step: Array
    ) -> tuple[Point, Array, PyTree]:
        def leapfrog(index: int, carry: PyTree) -> PyTree:
            (x, _, drift, _), p, _ = carry
            p = p + _kick(drift, step, longest_drift)
            x = x + step * p
            (log_psi, excitations), drift = log_and_drift(x)
            end = Point(x, 2 * log_psi.astype(x.dtype), drift)
            return end, p + _kick(drift, step, longest_drift), excitations

        first = Point(x, log_density, drift), p, blank
        end, final, excitations = jax.lax.fori_loop(0, count, leapfrog, first)
        heating = (jnp.sum(final**2) - jnp.sum(p**2)) / 2
        return end, end.log_density - log_density - heating, excitations

    return over_walkers(path, *start[:3], momenta, steps)  # type: ignore[arg-type]
