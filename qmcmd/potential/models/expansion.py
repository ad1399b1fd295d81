"""Energy, forces and stress of the expansion, for given weights.

Values stand in one row: the energy, the 3 M forces, and dE / d strain in Voigt order.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from ase import Atoms
from scipy import sparse

from qmcmd.core.kernels.arrays import materialise
from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.core.neighbours import pairs
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.bond_order import BondOrder
from qmcmd.potential.models.factors import factors_of, is_weighted
from qmcmd.potential.models.graph import GROUP, Graph, Neighbourhood, collect
from qmcmd.potential.models.network import Network

# For S sets of weights, by element: the constants (S,), and a matrix (S, a, q) for each order.
Tables = tuple[Array, list[Array]]


def surroundings(basis: Basis, atoms: Atoms) -> Neighbourhood:
    kinds = np.searchsorted(basis.elements, atoms.numbers)
    return Neighbourhood.of(pairs(atoms, basis.cutoff), kinds, basis.cutoff)


def tables_of(basis: Basis, weights: np.ndarray, precision: type = np.float64) -> Tables:
    """Sets of weights (S, size), summed into the terms' slopes."""
    by_element = np.array(np.split(weights, len(basis.elements), axis=1))
    of_terms = by_element[..., 1:].reshape(-1, len(basis.terms))

    def summed(matrix: sparse.coo_array) -> Array:
        flat = of_terms @ matrix.reshape(len(basis.terms), -1)
        return jnp.asarray(flat.reshape(*by_element.shape[:2], *matrix.shape[1:]), precision)

    return jnp.asarray(by_element[..., 0], precision), [
        summed(each) for each, _ in basis.derivatives
    ]


def predicted(basis: Basis, around: Neighbourhood, tables: Tables, core: float) -> np.ndarray:
    """Rows (S, 1 + 3 M + 6), with `core` times the repulsion."""
    return as_rows(around, *_evaluate(basis, tables, core, around.graph, around.kinds)).T


def whole(
    basis: Basis, around: Neighbourhood, tables: Tables, network: Network | None
) -> np.ndarray:
    """The row of one set of weights, with the repulsion and the network."""
    if network is None:
        return predicted(basis, around, tables, 1.0)[0]
    begun = network.evaluate(around.graph, tables[0].dtype == np.float32)
    return predicted(basis, around, tables, 1.0)[0] + as_rows(around, *begun)[:, 0]


def as_rows(around: Neighbourhood, *values: Array) -> np.ndarray:
    """(1 + 3 M + 6, S), from the energies and forces of the graph's rows and dE / d strain."""
    energies, forces, by_strain = map(np.asarray, values)
    parts = energies[around.rows].sum(0, float), forces[around.rows], by_strain
    return np.concatenate([each.reshape(-1, by_strain.size // 6) for each in parts])


@kernel()
def _evaluate(
    basis: Basis, tables: Tables, core: Array, graph: Graph, kinds: Array
) -> tuple[Array, Array, Array]:
    """Energies (M, S), forces (M, 3, S) and dE / d strain (6, S)."""
    graph = graph._replace(vectors=graph.vectors.astype(tables[0].dtype))
    bond_order = BondOrder.of(basis, graph, kinds)

    def of_group(start: Array) -> tuple[Array, ...]:
        rows = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=GROUP)
        kind, vectors = kinds[start], rows(graph.vectors, axis=1)
        pairs = materialise((kinds[rows(graph.others)], vectors, rows(bond_order.weights)))
        return _of_group(basis, jax.tree.map(lambda each: each[kind], tables), core, kind, *pairs)

    *by_group, by_strain = jax.lax.map(of_group, jnp.arange(0, len(kinds), GROUP))
    energies, derivatives, on_centres = (
        each.reshape(len(kinds), *each.shape[2:]) for each in by_group
    )
    on_others = collect(derivatives.reshape(*graph.others.shape, -1), graph).reshape(
        on_centres.shape
    )
    forces, strained = bond_order.derivatives(graph, on_centres[:, 3], on_others[:, 3])
    return energies, forces + (on_centres - on_others)[:, :3], strained + by_strain.sum(0)


def _of_group(
    basis: Basis,
    tables: Tables,
    core: Array,
    kind: Array,
    kinds: Array,
    vectors: Array,
    weights: Array,
) -> tuple[Array, ...]:
    """Energies (M, S); dE by vector and log w (M, K, 4, S), and summed over K; dE / d strain."""
    constants, matrices = tables
    factors, (y, c) = factors_of(basis, kind, kinds, vectors, weights), basis.moments
    every_moment = factors.harmonics @ factors.channels.swapaxes(1, 2)
    moments = materialise(every_moment[:, y, c].T)
    energies = constants[:, None] + core * factors.repulsion.sum(-1)
    by_moment = jnp.zeros((len(constants), *moments.shape), moments.dtype)
    for matrix, (_, rests) in zip(matrices, basis.derivatives, strict=True):
        products = jnp.ones((len(rests), GROUP), moments.dtype)
        for column in rests.T:
            products *= moments[column]
        part, used = matrix @ materialise(products), matrix.shape[1]
        energies += jnp.sum(part * moments[:used], 1) / (rests.shape[1] + 1)
        by_moment = by_moment.at[:, :used].add(part)

    # The chain rule by hand: that of `jax.vjp` is three times as slow for several sets.
    by_moment = materialise(by_moment)

    def summed(channels: Array, angular: Array, among: np.ndarray) -> Array:
        """Over those moments: (S, M, K)."""
        total = jnp.zeros((len(constants), *weights.shape), weights.dtype)
        for harmonic in np.unique(y[among]):
            own = np.flatnonzero(among & (y == harmonic))
            parts = (by_moment[:, a, :, None] * channels[:, c[a]] for a in own)
            total += functools.reduce(operator.add, parts) * angular[:, harmonic]
        return materialise(total)

    outwards = summed(factors.d_channels, factors.harmonics, y >= 0) + core * factors.d_repulsion
    sideways = jnp.stack([summed(factors.channels, each, y > 0) for each in factors.d_harmonics], 1)
    derivatives = materialise(sideways + outwards[:, None] * factors.directions)
    virial = derivatives.reshape(len(derivatives), 3, -1) @ vectors.reshape(3, -1).T
    by_strain = jnp.sum(UNIT_STRAINS.astype(virial.dtype) * virial[:, None], (2, 3))
    by_log_weight = summed(factors.channels, factors.harmonics, is_weighted(basis)[c, 0])
    derivatives = jnp.concatenate([derivatives, by_log_weight[:, None]], 1)
    return energies.T, derivatives.transpose(2, 3, 1, 0), derivatives.sum(-1).T, by_strain.T
