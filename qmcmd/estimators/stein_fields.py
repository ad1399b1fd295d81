"""Terms of zero mean, div A + 2 A . q, for vector fields A built on particle pairs.

With x the pair vector, r its length, u its direction and a_n(r) a family of radial functions:

    force along alpha    a e_alpha             a u u_alpha          around the nucleus
                         a u b_alpha           a e_alpha (u . b)    b points along its bonds
    pressure             a u                                        on every kind of pair
    shear alpha beta     a e_alpha u_beta      a u u_alpha u_beta   symmetric and traceless

Single precision is enough, since the mean is zero to rounding for any a_n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import stored
from qmcmd.hamiltonian.cell import VOIGT
from qmcmd.hamiltonian.coulomb import Potential
from qmcmd.hamiltonian.periodic import Pairs, dot, pairs
from qmcmd.types import Array, Geometry, with_precision

RADIAL_FUNCTIONS = 7
ALONG_BONDS = 4  # of those radial functions


class Controls(NamedTuple):
    """Shapes are (components, features); the components of one array share their coefficients."""

    forces: Array  # (3 M, features)
    pressure: Array | None  # (1, features)
    shear: Array | None  # (6, features)


class Radial(NamedTuple):
    """Radial functions (n, K, S, N) on pairs, with the pairs' directions (3, K, S, N)."""

    value: Array
    slope: Array
    over_r: Array
    direction: Array


def _radial(pairs: Pairs, reach: Array | None, count: int = RADIAL_FUNCTIONS) -> Radial:
    """Chebyshev polynomials that vanish with their slope at `reach`, or at infinity."""

    def family(r: Array) -> Array:
        t = r / (r + 1) if reach is None else jnp.minimum(r / reach, 1)
        terms = [jnp.ones_like(t), 2 * t - 1]
        while len(terms) < count:
            terms.append((4 * t - 2) * terms[-1] - terms[-2])
        return jnp.stack(terms[:count]) * (1 - t) ** (0 if reach is None else 2)

    r = stored(jnp.sqrt(pairs.squares))
    value, slope = stored(jax.jvp(family, (r,), (jnp.ones_like(r),)))
    inverse = stored(1 / r)
    return Radial(value, slope, value * inverse, stored(pairs.vectors * inverse))


def _bonds(geometry: Geometry, numbers: tuple[int, ...]) -> Array:
    """b (3, 1, M, 1). The density's slope at a nucleus, which IBP2 divides by r, lies along it."""
    vectors, squares = pairs(geometry.nuclei, None, geometry.cell, (1, 1, 1))
    r = jnp.sqrt(squares)
    return jnp.sum(vectors * np.array(numbers)[:, None] * jnp.exp(-1.5 * r) / r, 2)[..., None]


def _force_terms(radial: Radial, q: Array, b: Array) -> Array:
    """(M, 3, features)."""
    a, slope, over_r, u = radial

    def pooled(functions: Array, vectors: Array) -> Array:
        terms = stored(vectors)[:, None] * stored(functions)
        return stored(terms.sum((2, 4))).transpose(2, 0, 1)

    outward = slope + 2 * over_r + 2 * a * stored(dot(u, q))
    terms = [pooled(slope, u) + 2 * pooled(a, q), pooled(outward, u)]

    a, slope, over_r, outward = (part[:ALONG_BONDS] for part in (a, slope, over_r, outward))
    height = stored(dot(u, b))
    tilted = pooled(slope - over_r, u * height) + pooled(over_r, b) + 2 * pooled(a, q * height)
    return jnp.concatenate([*terms, pooled(outward, b), tilted], axis=-1)


def _strain_terms(radial: Radial, q: Array, kinds: np.ndarray) -> tuple[Array, Array]:
    """Pressure (1, kinds x n) and shear (6, kinds x 2 n) terms; `kinds` are masks (kinds, S, N)."""
    a, slope, over_r, u = radial
    radial_drift = stored(dot(u, q))

    def traceless(first: Array, second: Array, trace: Array) -> list[Array]:
        return [
            (first[i] * second[j] + first[j] * second[i]) / 2 - (i == j) * trace / 3
            for i, j in VOIGT
        ]

    def pooled(functions: Array, factors: list[Array]) -> Array:
        masked = stored(stored(jnp.stack(factors))[:, None] * kinds[:, None].astype(a.dtype))
        rows, columns = (part.reshape(-1, a[0].size) for part in (masked, stored(functions)))
        return (rows @ columns.T).reshape(len(factors), -1)

    shape = traceless(u, u, dot(u, u))
    outward = pooled(slope + 2 * over_r + 2 * a * radial_drift, [jnp.ones_like(a[0]), *shape])
    sideways = pooled(slope - over_r, shape) + 2 * pooled(a, traceless(q, u, radial_drift))
    return outward[:1], jnp.concatenate([outward[1:], sideways], axis=-1)


def controls(
    potential: Potential, drift: Array, geometry: Geometry, numbers: tuple[int, ...], up: int
) -> Controls:
    """The terms of one walker, from its Coulomb pairs and drift q (N, 3)."""
    to_nuclei, between, reach, q = with_precision(
        (potential.nucleus_pairs, potential.electron_pairs, potential.reach, drift), "float32"
    )
    to_nuclei, between, q = stored((to_nuclei, between, q.T[:, None, None]))
    around_nuclei = _radial(to_nuclei, reach)
    bonds = _bonds(geometry, numbers).astype(q.dtype)
    forces = _force_terms(around_nuclei, q, bonds).reshape(3 * len(numbers), -1)
    if reach is None:
        return Controls(forces, None, None)
    is_up = np.arange(len(drift)) < up
    same = is_up[:, None] == is_up
    elements = np.equal.outer(np.unique(numbers), numbers)[..., None]
    parts = (
        _strain_terms(around_nuclei, q, elements),
        _strain_terms(_radial(between, reach), q, np.stack([same, ~same])),
    )
    return Controls(forces, *(jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))
