"""The gradient and Laplacian of determinants of backflow coordinates, in O(N^3).

The chain rule is that of Kwon, Ceperley and Martin, Phys. Rev. B 48, 12037 (1993). With
M_ik = phi_k(y_i) and F^a = (d_a M) M^-1,

    d log det / dy_ia = F^a_ii
    d2 log det / dy_ia dy_jb = delta_ij ((d_a d_b M) M^-1)_ii - F^a_ij F^b_ji.

The Laplacian contracts the latter with the metric grad y_ia . grad y_jb.
"""

import operator
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import (
    contract,
    expand,
    materialise,
    product,
    real_product,
    short_sum,
)
from qmcmd.core.kernels.forward_laplacian import Differentiated
from qmcmd.core.kernels.types import Array, Derivatives, SlaterField, with_precision
from qmcmd.core.lattice import UNIT_STRAINS, VOIGT
from qmcmd.qmc.wavefunction.determinants import Block, by_term, filled, invert, scaled_terms


class _Factor(NamedTuple):
    """One spin's D determinants."""

    log: Differentiated  # with a gradient (3 N, D)
    sign: Array
    lowest_gradient: Array  # (3 N, D), of the lowest occupation
    field: Array  # (3, n, D): d log det / dy, which is complex under a twist
    field_jacobian: Array  # (n, 3, 3, D)


def log_sum_derivatives(
    blocks: list[Block], weights: Array, positions: Differentiated
) -> Derivatives:
    """Of `log_sum`, with gradients (3 N,), for backflow coordinates y of shape (3, N)."""
    factors = [
        by_term(_differentiate(block, positions[:, block.rows], len(weights) > 1), spin, weights)
        for spin, block in enumerate(blocks)
    ]
    field = jnp.concatenate([each.field for each in factors], axis=1)
    log = reduce(operator.add, (each.log for each in factors))
    jacobian_terms = jnp.concatenate([each.field_jacobian for each in factors])
    if len(weights) == 1:
        lowest = reduce(operator.add, (each.lowest_gradient for each in factors))
        only = SlaterField(field[..., 0].T.real, jacobian_terms[..., 0])
        return Derivatives(log.gradient[:, 0], log.laplacian[0], lowest[:, 0], only)
    signs = jnp.stack([each.sign for each in factors]).prod(0)
    terms, _ = scaled_terms(log.value, weights.ravel() * signs)
    fractions = terms / terms.sum()
    gradient = log.gradient @ fractions
    laplacian = (log.laplacian + jnp.sum(log.gradient**2, 0)) @ fractions - jnp.sum(gradient**2)
    of_fractions = (log.gradient - gradient[:, None]).reshape(field.shape)
    jacobian_terms += jnp.einsum("aid,bid->iabd", of_fractions, field)
    mean = SlaterField((field @ fractions).T, jacobian_terms @ fractions)
    found = Derivatives(gradient, laplacian, gradient, mean)
    return with_precision(found, positions.value.dtype.name)


def _differentiate(block: Block, positions: Differentiated, in_sum: bool) -> _Factor:
    """Walkers cross the nodes of a term `in_sum`, where its 1 / distance^2 parts must cancel.

    Single precision would leave spikes there, which give the forces an infinite variance.
    """
    y, metric = positions.value.T, _metric(positions)
    own_metric = jnp.einsum("abii->aib", metric)

    def along(axis: Array, partner: Array) -> tuple[Array, Array]:
        return _directional(block, y, axis, partner)

    jacobian_terms, second = jax.vmap(along)(jnp.eye(3, dtype=y.dtype), own_metric)
    functions = jnp.concatenate([block.basis(y)[None], second.sum(0)[None], jacobian_terms])
    orbitals = expand(functions, block.coefficients)
    if in_sum:
        orbitals, positions = with_precision((orbitals, positions), "float64")
        metric = _metric(positions)
    matrices = filled(orbitals, block.occupation)
    log, sign, inverse = invert(matrices[0])

    mixed = matrices[2:] @ inverse
    field = jnp.einsum("adii->aid", mixed)
    laplacian = (
        jnp.sum(field * positions.laplacian[..., None], axis=(0, 1))
        + jnp.sum(matrices[1] * inverse.swapaxes(-1, -2), axis=(-1, -2))
        - jnp.sum(mixed[:, None] * mixed.swapaxes(-1, -2) * metric[:, :, None], axis=(0, 1, 3, 4))
    )
    gradient = of_lowest = _through_backflow(field, positions)
    if block.occupation is not None:
        lowest = filled(orbitals, None)
        diagonal = jnp.sum(lowest[2:] * invert(lowest[0])[2].swapaxes(-1, -2), axis=-1)
        of_lowest = _through_backflow(diagonal.swapaxes(1, 2), positions)
    parts = with_precision((inverse, mixed), positions.value.dtype.name)
    field_jacobian = _field_jacobian(block, positions, *parts)
    return _Factor(Differentiated(log, gradient, laplacian), sign, of_lowest, field, field_jacobian)


def _metric(positions: Differentiated) -> Array:
    """grad y_ia . grad y_jb, as (a, b, i, j)."""
    return contract("aix,bjx->abij", positions.gradient, positions.gradient)


def _through_backflow(field: Array, positions: Differentiated) -> Array:
    """A gradient in y (3, n, D), as one in the electrons' coordinates (3 N, D)."""
    jacobian = positions.gradient.reshape(3 * field.shape[1], -1)
    return product(field.reshape(len(jacobian), -1).T, jacobian).T


def _directional(block: Block, y: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Of the basis: its derivative along `first`, and that one's along `second`."""
    first, second = (jnp.broadcast_to(each, y.shape) for each in (first, second))
    return jax.jvp(lambda at: jax.jvp(block.basis, (at,), (first,))[1], (y,), (second,))


def _field_jacobian(block: Block, positions: Differentiated, inverse: Array, mixed: Array) -> Array:
    """Re d F^b_ii / dr_ia as (i, a, b, D), from M^-1 (D, n, n) and F (3, D, n, n)."""
    y = positions.value.T
    axes = np.eye(3, dtype=y.dtype)
    second = [_directional(block, y, axes[a], axes[b])[1] for a, b in VOIGT]
    # d log det / d(basis), (D, n, B). One product then serves all six second derivatives.
    z = block.occupation
    rows = inverse if z is None else jnp.hstack([inverse, z @ inverse])
    factors = rows.swapaxes(1, 2), block.coefficients[..., : rows.shape[1]].swapaxes(1, 2)
    dual = real_product(*factors)
    own = jnp.stack([jnp.sum(each * dual, -1) for each in second])[UNIT_STRAINS.argmax(0)]
    jacobian = positions.gradient.reshape(3, len(y), 3, -1)[..., block.rows]  # dy_jc / dr_ia
    carried = materialise(short_sum(jacobian[:, None] * mixed[:, :, :, None]))  # (D, j, a, i)
    through_others = jnp.einsum("djai,bdij->iabd", carried, mixed)
    return jnp.einsum("ciai,cbdi->iabd", jacobian, own) - through_others.real
