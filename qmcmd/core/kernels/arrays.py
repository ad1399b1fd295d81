"""Products and sums, written in the way that XLA runs fastest."""

import functools
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint

from qmcmd.core.kernels.types import Array, PyTree


def materialise(tree: PyTree) -> PyTree:
    """The same values, computed once and in a loop of their own shape.

    XLA would recompute them inside each user's loop, where a reshape stops it from vectorising.
    """

    def store(array: Array) -> Array:
        row_major = Layout(tuple(range(array.ndim)))
        return jax.lax.optimization_barrier(with_layout_constraint(array, row_major))

    return jax.tree.map(store, tree)


def stack(parts: Iterable[Array]) -> Array:
    """`jnp.stack` of stored parts. XLA does not vectorise a loop that computes and joins them."""
    return materialise(jnp.concatenate(materialise([part[None] for part in parts])))


def computed_once(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Marks a function whose result has several users. It changes no value."""
    return functools.wraps(function)(lambda *arguments: materialise(function(*arguments)))


def contract(indices: str, left: Array, right: Array) -> Array:
    return jnp.einsum(indices, materialise(left), materialise(right))


def product(left: Array, right: Array) -> Array:
    """left @ right by real products, which XLA's CPU library is much the faster at."""
    if jnp.iscomplexobj(left):
        return product(left.real, right) + 1j * product(left.imag, right)
    if jnp.iscomplexobj(right):
        return jax.lax.complex(product(left, right.real), product(left, right.imag))
    return materialise(left) @ materialise(right)


def real_product(left: Array, right: Array) -> Array:
    """Re (left @ right)."""
    result = product(left.real, right.real)
    both_complex = jnp.iscomplexobj(left) and jnp.iscomplexobj(right)
    return result - product(left.imag, right.imag) if both_complex else result


def expand(functions: Array, coefficients: Array) -> Array:
    """Real functions (..., n, B) and sets of coefficients (D, B, m) give (..., D, n, m)."""
    if jnp.iscomplexobj(coefficients):
        parts = jnp.concatenate([coefficients.real, coefficients.imag], -1)
        return jax.lax.complex(*jnp.split(expand(functions, parts), 2, -1))
    # One plain product; an einsum would make XLA transpose the larger operand.
    columns = materialise(functions) @ coefficients.swapaxes(0, 1).reshape(functions.shape[-1], -1)
    return columns.reshape(*columns.shape[:-1], len(coefficients), -1).swapaxes(-2, -3)


def transform(vectors: Array, matrix: Array) -> Array:
    """vectors (3, ...) times a matrix (3, n) from the right, as (n, ...).

    Three fused multiply-adds are faster than a matrix product over an axis of three.
    """
    rows = matrix.reshape(*matrix.shape, *[1] * (vectors.ndim - 1))
    return rows[0] * vectors[0] + rows[1] * vectors[1] + rows[2] * vectors[2]


def dot(first: Array, second: Array) -> Array:
    """The scalar product over a leading axis of three."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def short_sum(terms: Array) -> Array:
    """XLA does not vectorise a sum over a leading axis, so a short one is written out."""
    return functools.reduce(operator.add, terms) if len(terms) <= 8 else terms.sum(0)


@jax.custom_vjp
def batched_product(left: Array, right: Array) -> Array:
    """XLA's library multiplies no transposed `left`, so its derivative stores one."""
    return left @ right


batched_product.defvjp(
    lambda left, right: (batched_product(left, right), (left, right)),
    lambda both, y: (y @ both[1].mT, batched_product(materialise(both[0].mT), y)),
)
