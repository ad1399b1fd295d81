"""Terms of zero mean, div A + 2 A . q, for vector fields A built on particle pairs.

With x the pair vector, r its length, u its direction and a_n(r) a family of radial functions:

    force along alpha    a e_alpha             a u u_alpha          around the nucleus
                         a u b_alpha           a e_alpha (u . b)    b points along its bonds
    pressure             a u                                        on every kind of pair
    shear alpha beta     a e_alpha u_beta      a u u_alpha u_beta   symmetric and traceless

Single precision is enough, since the mean is zero to rounding for any a_n.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.core.ions import Ions, species
from qmcmd.core.kernels.arrays import dot, stack
from qmcmd.core.kernels.pairs import pairs
from qmcmd.core.kernels.radial import RadialFamily, sum_at_sources, sum_by_kind
from qmcmd.core.kernels.types import AnyArray, Array, Geometry
from qmcmd.core.lattice import VOIGT
from qmcmd.qmc.hamiltonian.coulomb import CoulombEnergy
from qmcmd.qmc.observables.zero_variance import RADIUS, rounded

RADIAL_FUNCTIONS = 7
ALONG_BONDS = 4  # of those radial functions


class Controls(NamedTuple):
    """Shapes are (components, features); the components of one array share their coefficients."""

    forces: AnyArray  # (3 M, features)
    pressure: Array | None  # (1, features)
    shear: Array | None  # (6, features)


def _chebyshev(reach: Array | None, r: Array) -> Array:
    """Polynomials that vanish with their derivative at `reach`, or at infinity."""
    t = r / (r + 1) if reach is None else jnp.minimum(r / reach.astype(r.dtype), 1)
    terms = [jnp.ones_like(t), 2 * t - 1]
    while len(terms) < RADIAL_FUNCTIONS:
        terms.append((4 * t - 2) * terms[-1] - terms[-2])
    return stack(terms if reach is None else [each * (1 - t) ** 2 for each in terms])


def _bonds(geometry: Geometry, ions: Ions) -> Array:
    """b (3, 1, M, 1). The density's gradient at a nucleus, which IBP2 divides by r, is along it."""
    vectors, squares = pairs(geometry.nuclei, None, geometry.cell, (1, 1, 1))
    r, charges = jnp.sqrt(squares), np.array([[ion.charge] for ion in ions])
    return jnp.sum(vectors * charges * jnp.exp(-1.5 * r) / r, 2)[..., None].astype("float32")


def _force_terms(radial: RadialFamily, turning: RadialFamily, b: Array) -> Array:
    """(M, 3, features). The `turning` functions serve the fields with u, and vanish at r = 0."""
    (a, da, over_r, u, q), total = turning, sum_at_sources
    outward = da + 2 * over_r + 2 * a * radial.radial_part(q)
    terms = [total(radial.derivative, u) + 2 * total(radial.value, q), total(outward, u)]

    a, da, over_r, outward = (part[:ALONG_BONDS] for part in (a, da, over_r, outward))
    height = radial.radial_part(b)
    tilted = total(da - over_r, u * height) + total(over_r, b) + 2 * total(a, q * height)
    return jnp.concatenate([*terms, total(outward, b), tilted], axis=-1)


def _traceless(v: Array, w: Array, trace: Array) -> list[Array]:
    return [(v[i] * w[j] + v[j] * w[i]) / 2 - (i == j) * trace / 3 for i, j in VOIGT]


def _strain_terms(radial: RadialFamily, kinds: np.ndarray) -> tuple[Array, Array]:
    """Pressure (1, kinds x n) and shear (6, kinds x 2 n) terms; `kinds` are masks (kinds, S, N)."""
    (a, da, over_r, u, q), total = radial, partial(sum_by_kind, kinds)
    radial_drift, shape = radial.radial_part(q), _traceless(u, u, one := dot(u, u))
    outward = total(da + 2 * over_r + 2 * a * radial_drift, [one, *shape])
    sideways = total(da - over_r, shape) + 2 * total(a, _traceless(q, u, radial_drift))
    return outward[:1], jnp.concatenate([outward[1:], sideways], axis=-1)


def dipoles(potential: CoulombEnergy, drift: Array) -> Array:
    """sum_i a_n u about each nucleus, (3 M, n)."""
    radial = RadialFamily.of(partial(_chebyshev, potential.reach), potential.nucleus_pairs, drift)
    return sum_at_sources(radial.value, radial.direction).reshape(-1, RADIAL_FUNCTIONS)


def controls(
    potential: CoulombEnergy, drift: Array, geometry: Geometry, ions: Ions, up: int
) -> Controls:
    """The terms of one walker, from its Coulomb pairs and drift q (N, 3)."""
    family = partial(_chebyshev, potential.reach)
    around_nuclei = RadialFamily.of(family, potential.nucleus_pairs, drift)
    scales = np.array([[ion.charge / RADIUS] for ion in ions], "float32")
    turning = RadialFamily.of(
        lambda r: family(r) * rounded(scales * r), potential.nucleus_pairs, drift
    )
    forces = _force_terms(around_nuclei, turning, _bonds(geometry, ions)).reshape(3 * len(ions), -1)
    if potential.reach is None:
        return Controls(forces, None, None)
    is_up, between = np.arange(len(drift)) < up, potential.electron_pairs
    same = is_up[:, None] == is_up
    parts = (
        _strain_terms(around_nuclei, species(ions)[1][..., None]),
        _strain_terms(RadialFamily.of(family, between, drift), np.stack([same, ~same])),
    )
    return Controls(forces, *(jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))
