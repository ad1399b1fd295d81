"""Which bands are occupied: every occupation, with a Boltzmann weight.

Where two levels meet, no one determinant is a smooth function of the geometry. This mixture is:

    rho = sum_f |Psi_f><Psi_f|,      Psi_f = Jastrow x det[phi_b(y_i) exp(-e_b / 2T)], b in f

The sum over f is the many-body form of exp(-H / T), so it does not depend on the eigenvectors that
stand for a degenerate shell. The energy tr(rho H) / tr(rho) is variational. Across a gap of many T
only the lowest occupation is left.

Levels are in units of T throughout.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import product
from qmcmd.core.kernels.placement import namespace, where_the_data_is
from qmcmd.core.kernels.types import AnyArray, Array, with_precision

HIGHEST_EXCITATION = 14.0  # a occupation this far up has less than a millionth of the weight
DEEP = 20.0  # below the Fermi level; such a band is always full, and its weight stops growing
SPARE_BANDS = 6  # times a power of two, so that few shapes are ever compiled


class Spectrum(NamedTuple):
    levels: Any  # (B,), rising
    states: Any  # (B, B), as columns


def spare_bands(levels: np.ndarray, count: int) -> int:
    """How many bands past the lowest `count` the mixture needs."""
    needed = np.sum(levels[count:] < levels[count - 1] + HIGHEST_EXCITATION) if count else 0
    return needed and SPARE_BANDS * 2 ** max(int(np.ceil(np.log2(needed / SPARE_BANDS))), 0)


def weighted_bands(
    hamiltonian: Callable[[Array], Array],
    spectrum: Spectrum,
    count: int,
    spare: int,
    precision: str = "float64",
) -> Array:
    """The lowest eigenvectors times exp(-e / 2), as (B, count + spare).

    `hamiltonian` applies H / T to columns, and `spectrum` is its solution. The result can be
    differentiated once, through whatever H depends on. It then changes by 1 + X, with

        X_ab = -dH_ab tanh((e_a - e_b) / 2) / (e_a - e_b)

    in the eigenbasis. That solves d exp(-H) = X exp(-H) + exp(-H) X, and is finite at a crossing.
    """
    kept = slice(count + spare)
    levels = spectrum.levels - spectrum.levels[count - 1 : count + 1].mean()
    weights = jnp.exp(-jnp.clip(levels[kept] + DEEP, 0, 2 * DEEP) / 2)
    gaps = jnp.maximum(jnp.abs(levels[:, None] - levels[kept]), 1e-9)
    # Mixing bands that are always full changes only the norm.
    acts = jnp.maximum(levels[:, None], levels[kept]) > -DEEP
    response = -jnp.tanh(gaps / 2) / gaps * weights * acts
    states, response = with_precision((spectrum.states, response), precision)
    applied = hamiltonian(states[:, kept])
    coupling = product(states.conj().T, applied - jax.lax.stop_gradient(applied))  # dH alone
    # So does shifting all levels alike, and it would swamp single precision.
    identity = np.eye(len(levels), count + spare, dtype=precision)
    fermi_shift = coupling[count - 1, count - 1].real * identity
    change = product(states, response * (coupling - fermi_shift))
    return (spectrum.states[:, kept] * weights).astype(change.dtype) + change


def mean_level(log_weights: Array, levels: Array, count: int) -> Array:
    """The sum of the `levels` of `count` bands, averaged over occupations with these weights."""

    def log_total(logs: Array) -> Array:
        def with_band(sums: Array, log: Array) -> tuple[Array, None]:
            return sums.at[1:].set(jnp.logaddexp(sums[1:], sums[:-1] + log)), None

        # sums[n] is the log of the weight of all ways to fill n of the bands so far.
        return jax.lax.scan(with_band, jnp.full(count + 1, -1e5).at[0].set(0), logs)[0][count]

    return jax.jvp(log_total, (log_weights,), (levels,))[1]


def draw(excitations: tuple[AnyArray, ...], random: np.random.Generator) -> tuple[AnyArray, ...]:
    """Each spin's Z (W, 2, spare, n), of two determinants det(M + E Z) that stand for the mixture.

    M and E hold the lowest and the spare bands at a walker's electrons, and `excitations` are
    U = M^-1 E (W, n, spare). Rotate the bands so that only n of them are nonzero there. Then one
    occupation has all the weight, and its single excitations add only derivatives. Mixed in with
    random signs, they give any product of Psi* and Psi, or of their derivatives, the mean that it
    has over the occupations. Drawing just one would bring in the heavy tails of its nodes.
    The second determinant has the opposite signs, which cancels most of their noise.
    """
    signs = tuple(random.integers(2, size=each.shape, dtype=bool) for each in excitations)
    return _of_each_spin(excitations, signs)


@where_the_data_is()
def _of_each_spin(excitations: tuple[AnyArray, ...], signs: tuple[AnyArray, ...]) -> tuple:
    return tuple(map(_admixtures, excitations, signs))


def _admixtures(excitations: AnyArray, is_plus: AnyArray) -> AnyArray:
    """In O(n spare^2), from the bands that each determinant leaves empty.

    Householder's QR of the bands that vanish, (-U, 1), gives the rotation Q. With the signs S, the
    empty bands are K = Q (1, -+S^T), and they are orthogonal to the occupied ones (1, Z).
    """
    (walkers, count, spare), xp = excitations.shape, namespace(excitations)
    identity = xp.broadcast_to(xp.eye(spare), (walkers, spare, spare))
    rest, reflectors = xp.concatenate([-xp.nan_to_num(excitations), identity], axis=1), []

    def reflected(v: AnyArray, columns: AnyArray) -> AnyArray:
        return columns - v * (v.conj().mT @ columns)

    for row in range(spare):
        rows = np.arange(count + spare)[:, None]
        column, pivot = rest[..., :1] * (rows >= row), rest[:, row : row + 1, :1]
        length = xp.linalg.norm(column, axis=1, keepdims=True)
        v = column + xp.where(pivot == 0, 1, xp.sign(pivot)) * length * (rows == row)
        reflectors.append(v / xp.sqrt(length * (length + abs(pivot))))
        rest = reflected(reflectors[-1], rest[..., 1:])
    signs = 2.0 * is_plus - 1
    empty = xp.concatenate([xp.concatenate([identity, each], 1) for each in (-signs, signs)], 2)
    for v in reversed(reflectors):
        empty = reflected(v, empty)
    adjoint = empty.conj().mT.reshape(walkers, 2, spare, count + spare)
    return -xp.linalg.solve(adjoint[..., count:], adjoint[..., :count]).astype(excitations.dtype)
