"""Core types of the physics. Everything is in Hartree atomic units."""

import os
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
# A GPU may serve other ranks, and the driver's potential. JAX would reserve three quarters of it.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

Array = jax.Array
AnyArray = jax.Array | np.ndarray
PyTree = Any


class Geometry(NamedTuple):
    """What a compiled kernel takes as data, so that moving the nuclei compiles nothing."""

    nuclei: Any  # (M, 3)
    cell: Any  # (3, 3) with lattice vectors as rows, or None for a molecule
    twist: Any  # (2, 3): fractions of the reciprocal vectors, for the up and the down spin


class State(NamedTuple):
    """What a trial wave function holds besides its form."""

    parameters: Any = None  # (P,)
    bands: Any = ()  # orbital coefficients, solved once per geometry, twist and parameters
    occupation: Any = ()  # a walker's mixture of occupations, for each spin; () is the lowest


class SlaterField(NamedTuple):
    """A = Re d log(determinants) / dy, for backflow coordinates y. Zero is always allowed."""

    value: Array  # (N, 3)
    jacobian: Array  # (N, 3, 3): dA_ib / dr_ia


class Derivatives(NamedTuple):
    """Of log Psi in the electrons' coordinates."""

    gradient: Array  # (N, 3)
    laplacian: Array
    nodal_gradient: Array  # (N, 3): of the lowest occupation, whose nodes hold all of the mixture's
    field: SlaterField


class Trial(Protocol):
    """A trial wave function, as pure functions of one walker. It must be hashable."""

    def signed_log_psi(
        self, state: State, electrons: Array, geometry: Geometry
    ) -> tuple[Array, Array]:
        """(log, sign) with Psi = sign exp(log), for electrons (N, 3) with the up spins first."""

    def log_amplitude(
        self, state: State, electrons: Array, geometry: Geometry
    ) -> tuple[Array, PyTree]:
        """Half the log of the sampled density, and what a occupation is drawn from, if any is."""

    def derivatives(self, state: State, electrons: Array, geometry: Geometry) -> Derivatives: ...


def with_precision(tree: PyTree, precision: str) -> PyTree:
    """Cast real and complex leaves to the width of `precision`, 'float32' or 'float64'."""
    complex_type = np.result_type(precision, np.complex64)
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, complex_type if jnp.iscomplexobj(leaf) else precision), tree
    )
