"""What a model is: pure atomic energies. Forces and stress follow by automatic differentiation.

Values stand in one row: the energy, the 3 M forces, and dE / d strain in Voigt order.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import batched_product, materialise
from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array, PyTree
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.potential.models.graph import Graph, Neighbourhood, collect


class Model(Protocol):
    """It must be hashable."""

    def atomic_energies(self, parameters: PyTree, species: Array, edges: Graph) -> Array:
        """(M,) in eV, in the precision of the edges' vectors."""


def energies_and_forces(
    model: Model, parameters: PyTree, species: Array, edges: Graph, by_row: bool = False
) -> tuple[Array, Array, Array]:
    """Each row's energy (M,), the forces (M, 3) and dE / d strain (6,), in eV and Å.

    `by_row`, and for a part of a cell, it is each row's dE / d strain, (M, 6).
    """
    vectors = edges.vectors.astype(jax.tree.leaves(parameters)[0].dtype)

    def energies_at(vectors: Array) -> Array:
        return model.atomic_energies(parameters, species, edges._replace(vectors=vectors))

    energies, pull_back = jax.vjp(energies_at, vectors)
    by_vector = materialise(pull_back(edges.present.astype(vectors.dtype))[0])
    forces = by_vector.sum(-1).T - collect(materialise(by_vector.transpose(1, 2, 0)), edges)
    if by_row or edges.halo:
        virial = batched_product(by_vector.swapaxes(0, 1), vectors.transpose(1, 2, 0))[:, None]
    else:
        virial = by_vector.reshape(3, -1) @ vectors.reshape(3, -1).T
    return energies * edges.present, forces, jnp.sum(UNIT_STRAINS * virial, (-2, -1))


evaluate = kernel()(energies_and_forces)


@kernel()
def evaluate_committee(model: Model, members: PyTree, species: Array, edges: Graph) -> PyTree:
    """For several sets of parameters, along a leading axis."""
    return jax.vmap(lambda each: energies_and_forces(model, each, species, edges))(members)


def as_row(around: Neighbourhood, values: PyTree) -> np.ndarray:
    """(..., 1 + 3 M + 6), in the atoms' own order."""
    energies, forces, by_strain = map(np.asarray, values)
    energy = energies[..., around.rows].sum(-1, float, keepdims=True)
    forces = forces[..., around.rows, :].reshape(*energies.shape[:-1], -1)
    return np.concatenate([energy, forces, by_strain], axis=-1)
