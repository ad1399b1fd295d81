"""O = d log Psi / dp for the parameters, the nuclei and the strain.

The bands depend on p but not on the electrons. So their response dC/dp is computed once, and each
sample contracts it with its own d log Psi / dC.
"""

from collections.abc import Callable

import jax.numpy as jnp

from qmcmd.core.kernels.types import Array, Geometry, PyTree
from qmcmd.core.lattice import UNIT_STRAINS


def coordinate_count(geometry: Geometry) -> int:
    """3 M nuclear coordinates, then six strains if the system is periodic."""
    return geometry.nuclei.size + (0 if geometry.cell is None else 6)


def deform(change: Array, electrons: Array, geometry: Geometry) -> tuple[Array, Geometry]:
    """Move the nuclei, then strain electrons, nuclei and cell together, at a fixed twist."""
    count = geometry.nuclei.size
    nuclei = geometry.nuclei + change[:count].reshape(-1, 3)
    if geometry.cell is None:
        return electrons, geometry._replace(nuclei=nuclei)
    stretch = jnp.eye(3) + jnp.tensordot(change[count:], UNIT_STRAINS, 1)
    return electrons @ stretch, Geometry(nuclei @ stretch, geometry.cell @ stretch, geometry.twist)


def mean_derivatives(pull_back: Callable[[Array], PyTree], logs: Array) -> tuple[Array, PyTree]:
    """From the `jax.vjp` of logs(p, bands): their mean's derivatives in p and in the bands."""
    weights = jnp.full_like(logs, 1 / logs.size)
    direct, through_bands = pull_back(weights)
    if jnp.iscomplexobj(logs):
        # log Psi is holomorphic in the bands, so the first pass has all of that derivative.
        direct = direct + 1j * pull_back(-1j * weights)[0]
    return direct, through_bands


def band_contribution(through_bands: PyTree, response: PyTree) -> Array | int:
    """(W, p) from d log Psi / dC (W, B, n) and dC/dp (p, B, n) of each set of bands."""
    pairs = zip(through_bands, response, strict=False)
    return sum(jnp.einsum("wbn,pbn->wp", *each) for each in pairs)
