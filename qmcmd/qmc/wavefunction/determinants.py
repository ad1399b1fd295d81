"""Sums of Slater determinants, and the sum over their occupations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import expand, product
from qmcmd.core.kernels.types import Array, PyTree


class Block(NamedTuple):
    """One spin's electrons and orbitals."""

    rows: slice
    basis: Callable[[Array], Array]  # positions (n, 3) -> real functions (n, B), row by row
    coefficients: Array  # (determinants, B, n + spare)
    occupation: Array | None = None  # (spare, n): the spare orbitals' part in the first n


def invert(matrices: Array) -> tuple[Array, Array, Array]:
    """(log, sign) with det = sign exp(log), and the inverse, of (..., n, n)."""
    size = matrices.shape[-1]
    # In float32 a pivot now and then cancels to exactly zero, where Psi itself need not be small.
    rounding = 8 * jnp.finfo(matrices.dtype).eps * jnp.abs(matrices.real).max()
    if size == 1:
        entry = jnp.where(matrices == 0, rounding, matrices)[..., 0, 0]
        return *_as_log(jnp.sign(entry), jnp.log(jnp.abs(entry))), 1 / entry[..., None, None]
    factors, pivots, order = jax.lax.linalg.lu(matrices)
    factors = jnp.where((factors == 0) & np.eye(size, dtype=bool), rounding, factors)
    diagonal = jnp.diagonal(factors, axis1=-2, axis2=-1)
    parity = jnp.where(pivots != np.arange(size), -1, 1).astype(matrices.dtype)
    inverse = (order[..., None] == np.arange(size)).astype(matrices.dtype)
    solve = jax.lax.linalg.triangular_solve
    inverse = solve(factors, inverse, left_side=True, lower=True, unit_diagonal=True)
    inverse = solve(factors, inverse, left_side=True, lower=False)
    sign, magnitude = (parity * jnp.sign(diagonal)).prod(-1), jnp.log(jnp.abs(diagonal)).sum(-1)
    return *_as_log(sign, magnitude), inverse


def _as_log(sign: Array, magnitude: Array) -> tuple[Array, Array]:
    """A complex determinant keeps its phase in the logarithm, a real one its sign beside it."""
    if jnp.iscomplexobj(sign):
        return magnitude + 1j * jnp.angle(sign), jnp.ones_like(magnitude)
    return magnitude, sign


@jax.custom_jvp
def log_determinant(matrices: Array) -> tuple[Array, Array]:
    """One factorisation serves value and derivative."""
    return invert(matrices)[:2]


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    log, sign, inverse = invert(*primals)
    change = jnp.sum(inverse.swapaxes(-1, -2) * tangents[0], axis=(-1, -2))
    return (log, sign), (change, jnp.zeros_like(sign))


def excite(orbitals: Array) -> tuple[Array, Array, Array]:
    """For A = (M, E) of shape (n, n + spare): log det(A A^+) / 2, U = M^-1 E, and A^+ (A A^+)^-1.

    By the Cauchy-Binet formula det(A A^+) = |det M|^2 det(1 + U^+ U) sums |det|^2 over occupations.
    """
    count, wide = len(orbitals), np.result_type(orbitals.dtype, float)
    lowest, _, inverse = invert(orbitals[:, :count])
    # U is large near a node of M, where the sum has none.
    inverse = inverse.astype(wide)
    excitations = inverse @ orbitals[:, count:].astype(wide)
    adjoint = excitations.conj().T
    others, _, metric = invert(jnp.eye(len(adjoint)) + adjoint @ excitations)
    spare_rows = metric @ (adjoint @ inverse)
    gradient = jnp.vstack([inverse - excitations @ spare_rows, spare_rows])
    log = lowest.real + others.real.astype(lowest.real.dtype) / 2
    return log, excitations.astype(orbitals.dtype), gradient.astype(orbitals.dtype)


@jax.custom_jvp
def _log_all_occupations(orbitals: Array) -> tuple[Array, Array]:
    return excite(orbitals)[:2]


@_log_all_occupations.defjvp
def _log_all_occupations_jvp(primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    log, excitations, gradient = excite(*primals)
    return (log, excitations), (jnp.sum(gradient.T * tangents[0]).real, jnp.zeros_like(excitations))


def filled(orbitals: Array, occupation: Array | None) -> Array:
    """(..., n, n + spare) -> (..., n, n)."""
    lowest, spare = jnp.split(orbitals, [orbitals.shape[-2]], axis=-1)
    return lowest if occupation is None else lowest + product(spare, occupation)


def scaled_terms(logs: Array, weights: Array) -> tuple[Array, Array]:
    """weights x exp(logs - largest), and that largest log."""
    largest = jax.lax.stop_gradient(logs.real.max())
    return weights * jnp.exp(logs - largest), largest


def by_term(of_spin: PyTree, spin: int, weights: Array) -> PyTree:
    """Arrays (..., D) of one spin's determinants, for each term of a sum with these `weights`.

    Weights (D,) pair the spins' determinants in order, and weights (D, D) in every way.
    """
    if weights.ndim == 1:
        return of_spin
    terms = np.indices(weights.shape)[spin].ravel()
    return jax.tree.map(lambda x: x[..., terms], of_spin)


def log_sum(blocks: list[Block], weights: Array, positions: Array) -> tuple[Array, Array]:
    """(log, sign) of the weighted sum of det(up) det(down) at positions (N, 3)."""
    logs, signed = jnp.zeros_like(weights.ravel()), weights.ravel()
    for spin, block in enumerate(blocks):
        orbitals = expand(block.basis(positions[block.rows]), block.coefficients)
        log, sign = by_term(log_determinant(filled(orbitals, block.occupation)), spin, weights)
        logs, signed = logs + log, signed * sign
    if len(weights) == 1:
        return logs[0], signed[0]
    terms, largest = scaled_terms(logs, signed)
    return jnp.log(jnp.abs(terms.sum())) + largest, jnp.sign(terms.sum())


def log_mixture(blocks: list[Block], positions: Array) -> tuple[Array, tuple[Array, ...]]:
    """log sqrt(sum over occupations of |det(up) det(down)|^2), and each block's excitations U."""
    total, found = jnp.zeros((), positions.dtype), []
    for block in blocks:
        (orbitals,) = expand(block.basis(positions[block.rows]), block.coefficients)
        if orbitals.shape[1] == len(orbitals):
            log, excitations = log_determinant(orbitals)[0].real, orbitals[:, :0]
        else:
            log, excitations = _log_all_occupations(orbitals)
        total += log
        found.append(excitations)
    return total, tuple(found)
