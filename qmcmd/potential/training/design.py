"""The expansion term by term, as a fit needs it. Rows are those of `evaluation`."""

import jax
import jax.numpy as jnp
import numpy as np
from ase import Atoms
from scipy import sparse

from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.potential.models import expansion
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.bond_order import BondOrder
from qmcmd.potential.models.factors import factors_of, is_weighted
from qmcmd.potential.models.graph import GROUP, Graph
from qmcmd.potential.models.network import Network

_bond_order = kernel()(BondOrder.of)


def design(
    basis: Basis, atoms: Atoms, network: Network | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The row of each weight, as columns (1 + 3 M + 6, size), and that of what is not fitted."""
    graph, kinds, rows = around = expansion.surroundings(basis, atoms)
    bond_order = jax.device_get(_bond_order(basis, graph, kinds))
    count, terms = len(kinds), len(basis.terms)
    matrix = np.zeros((1 + 3 * count + 6, len(basis.elements), 1 + terms))
    core = np.zeros(len(matrix))
    by_log_weight = np.zeros((2, count, *matrix.shape[1:]))  # summed on either end
    orders, through_sums = np.array([len(term) for term in basis.terms]), []
    for group in np.arange(count).reshape(-1, GROUP):
        kind, others, chain = kinds[group[0]], graph.others[group], _chain(graph, group)
        pairs = kinds[others], graph.vectors[:, group], bond_order.weights[group]
        found = _moments_and_derivatives(basis, kind, *pairs)
        moments, by_vector, repulsion, d_repulsion = map(np.asarray, found)
        core += np.r_[repulsion.sum(), chain @ d_repulsion.ravel()]
        by_moment = np.zeros((terms, *moments.shape))
        for derivatives, rests in basis.derivatives:
            flat = derivatives.reshape(-1, len(rests)) @ moments[rests].prod(1)
            by_moment[:, : derivatives.shape[1]] += flat.reshape(terms, -1, GROUP)
        values = (by_moment * moments).sum((1, 2)) / orders
        matrix[0, kind] += np.r_[graph.present[group].sum(), values]
        derivatives = by_vector.swapaxes(-1, -2) @ np.ascontiguousarray(by_moment.T)
        matrix[1:, kind, 1:] += chain @ derivatives[:3].reshape(-1, terms)
        by_log_weight[0, group, kind, 1:] = derivatives[3].sum(1)
        by_log_weight[1, :, kind, 1:] += _onto(others, count) @ derivatives[3].reshape(-1, terms)
        gradients = bond_order.gradients[group].swapaxes(0, 1)
        through_sums.append(
            chain * gradients.ravel() @ _onto(np.indices(gradients.shape)[1], GROUP).T
        )
    flat = matrix.reshape(len(matrix), -1)
    flat[1:] += sparse.hstack(through_sums) @ bond_order.by_sum(
        *by_log_weight.reshape(2, count, -1)
    )
    of_atoms = np.r_[0, (3 * rows[:, None] + [1, 2, 3]).ravel(), -6:0]
    learned = expansion.as_rows(around, *network.evaluate(graph))[:, 0] if network else 0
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
    """A (moments, M), and its slopes (4, M, moments, K) by the vector and by log w.

    Then the repulsion (M, K), and its slopes (3, M, K).
    """
    factors, (y, c) = factors_of(basis, kind, kinds, vectors, weights), basis.moments
    angular, channels = factors.harmonics[:, y], factors.channels[:, c]
    outwards = angular * factors.d_channels[:, c] * factors.directions[:, :, None]
    sideways, parts = jnp.stack(factors.d_harmonics)[:, :, y] * channels, angular * channels
    weighted = parts * is_weighted(basis)[c]
    derivatives = jnp.concatenate([outwards + sideways, weighted[None]])
    return parts.sum(-1).T, derivatives, factors.repulsion, factors.d_repulsion * factors.directions
