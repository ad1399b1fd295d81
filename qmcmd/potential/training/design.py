"""The design matrix: energy, forces and stress of each basis function, as rows of `energy.py`."""

import jax
import jax.numpy as jnp
import numpy as np
from ase import Atoms
from scipy import sparse

from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array, with_precision
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.potential.models import bond_order
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.energy import as_row, evaluate
from qmcmd.potential.models.expansion import Expansion
from qmcmd.potential.models.graph import GROUP, Graph, Neighbourhood
from qmcmd.potential.models.network import Network


def design(
    basis: Basis, atoms: Atoms, network: Network | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The row of each weight, as columns (1 + 3 M + 6, size), and that of what is not fitted."""
    graph, kinds, rows = around = Neighbourhood.of(atoms, basis.elements, basis.cutoff)
    weights, z, z_gradients = jax.device_get(_bond_order(basis, kinds, graph))
    count, size = len(kinds), len(basis.functions)
    matrix = np.zeros((1 + 3 * count + 6, len(basis.elements), 1 + size))
    core = np.zeros(len(matrix))
    by_log_weight = np.zeros((2, count, *matrix.shape[1:]))  # summed on either end
    orders, through_sums = np.array([len(function) for function in basis.functions]), []
    for group in np.arange(count).reshape(-1, GROUP):
        kind, others, chain = kinds[group[0]], graph.others[group], _chain(graph, group)
        pairs = kinds[others], graph.vectors[:, group], weights[group]
        found = _moments_and_derivatives(basis, kind, *pairs)
        moments, by_vector, repulsion, d_repulsion = map(np.asarray, found)
        core += np.r_[repulsion.sum(), chain @ d_repulsion.ravel()]
        by_moment = np.zeros((size, *moments.shape))
        for derivatives, rests in basis.derivatives:
            flat = derivatives.reshape(-1, len(rests)) @ moments[rests].prod(1)
            by_moment[:, : derivatives.shape[1]] += flat.reshape(size, -1, GROUP)
        values = (by_moment * moments).sum((1, 2)) / orders
        matrix[0, kind] += np.r_[graph.present[group].sum(), values]
        derivatives = by_vector.swapaxes(-1, -2) @ np.ascontiguousarray(by_moment.T)
        matrix[1:, kind, 1:] += chain @ derivatives[:3].reshape(-1, size)
        by_log_weight[0, group, kind, 1:] = derivatives[3].sum(1)
        by_log_weight[1, :, kind, 1:] += _onto(others, count) @ derivatives[3].reshape(-1, size)
        dz = z_gradients[:, group]
        through_sums.append(chain * dz.ravel() @ _onto(np.indices(dz.shape)[1], GROUP).T)
    flat, powers = matrix.reshape(len(matrix), -1), (bond_order.OWN_POWER, bond_order.OTHER_POWER)
    by_z = -np.tensordot(powers, by_log_weight.reshape(2, count, -1), 1) / z[:, None]
    flat[1:] += sparse.hstack(through_sums) @ by_z
    of_atoms = np.r_[0, (3 * rows[:, None] + [1, 2, 3]).ravel(), -6:0]
    matrices = network and with_precision(network.matrices, "float64")
    learned = as_row(around, evaluate(network, matrices, kinds, graph)) if network else 0
    return flat[of_atoms], core[of_atoms] + learned


def _onto(places: np.ndarray, count: int) -> sparse.csc_array:
    """Sums values on their `places`, flattened."""
    starts = np.arange(places.size + 1)
    return sparse.csc_array((np.ones(places.size), places.ravel(), starts), (count, places.size))


def _chain(graph: Graph, group: np.ndarray) -> sparse.csr_array:
    """Takes dE / d vector, flattened from (3, GROUP, K), to the forces and dE / d strain."""
    vectors, count = graph.vectors[:, group], len(graph.others)
    axis, centre, _ = np.indices(vectors.shape)
    own, other = (_onto(3 * end + axis, 3 * count) for end in (group[centre], graph.others[group]))
    strains = np.einsum("sab,bmk->samk", UNIT_STRAINS, vectors).reshape(6, -1)
    return sparse.vstack([own - other, sparse.csr_array(strains)], format="csr")


@kernel()
def _moments_and_derivatives(
    basis: Basis, kind: Array, kinds: Array, vectors: Array, weights: Array
) -> tuple[Array, ...]:
    """A (moments, M), and its derivatives (4, M, moments, K) by the vector and by log w.

    Then the repulsion (M, K), and its derivatives (3, M, K).
    """
    y, c = basis.moments

    def of_pairs(vectors: Array, weights: Array) -> tuple[Array, Array]:
        angular, channels, repulsion = Expansion(basis).factors(kind, kinds, vectors, weights)
        return angular[:, y] * channels[:, c], repulsion

    (parts, repulsion), along = jax.linearize(of_pairs, vectors, weights)
    axes = jnp.eye(4)[..., None, None] * jnp.ones_like(weights)
    by_pair, of_core = jax.vmap(along)(axes[:, :3], axes[:, 3] * weights)
    return parts.sum(-1).T, by_pair, repulsion, of_core[:3]


@kernel()
def _bond_order(basis: Basis, kinds: Array, graph: Graph) -> tuple[Array, ...]:
    """w (M, K), z (M,), and dz_i / d vector (3, M, K)."""
    z, pull_back = jax.vjp(
        lambda x: bond_order.coordinations(basis, kinds, graph._replace(vectors=x)), graph.vectors
    )
    return bond_order.pair_weights(basis, kinds, graph), z, *pull_back(jnp.ones_like(z))
