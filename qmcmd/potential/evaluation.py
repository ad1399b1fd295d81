"""Energy, forces and stress of the expansion: for given weights, and term by term.

Values stand in one row: the energy, the 3 M forces, and dE / d strain in Voigt order.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from ase import Atoms
from scipy import sparse

from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.kernels.arrays import materialise, short_sum
from qmcmd.kernels.compiler import kernel
from qmcmd.kernels.types import Array
from qmcmd.potential import radial
from qmcmd.potential.basis import Basis
from qmcmd.potential.crowding import Crowding
from qmcmd.potential.harmonics import harmonics
from qmcmd.potential.neighbours import GROUP, Group, groups
from qmcmd.potential.network import Graph, Network

# For one element and S sets of weights: the constants (S,), and a matrix (S, a, q) for each order.
Tables = tuple[Array, list[Array]]


class Factors(NamedTuple):
    """Of each neighbour's part in the moments."""

    directions: Array  # (3, M, K)
    harmonics: Array  # (M, harmonics, K)
    turning: list[Array]  # their slopes along x, y and z
    channels: Array  # (M, channels, K)
    stretching: Array  # their slopes in the distance
    repulsion: Array  # (M, K), the centre's half
    pushing: Array  # its slope in the distance


def surroundings(basis: Basis, atoms: Atoms) -> Crowding:
    kinds = np.searchsorted(basis.elements, atoms.numbers)
    return Crowding(basis, list(groups(atoms, kinds, basis.cutoff)))


def tables_of(basis: Basis, weights: np.ndarray, precision: type = np.float64) -> list[Tables]:
    """Sets of weights (S, size), summed into the terms' slopes, for each element."""

    def summed(matrix: sparse.coo_array, of_terms: np.ndarray) -> Array:
        flat = of_terms @ matrix.reshape(len(basis.terms), -1)
        return jnp.asarray(flat.reshape(-1, *matrix.shape[1:]), precision)

    return [
        (
            jnp.asarray(own[:, 0], precision),
            [summed(matrix, own[:, 1:]) for matrix, _ in basis.slopes],
        )
        for own in np.split(weights, len(basis.elements), axis=1)
    ]


def predicted(basis: Basis, crowding: Crowding, tables: list[Tables], core: float) -> np.ndarray:
    """Rows (S, 1 + 3 M + 6), with `core` times the repulsion."""
    found = crowding.groups
    # All groups are under way before the first is waited for.
    results = [
        _evaluate(basis, tables[g.kind], core, *g[:3], weights)
        for g, weights in zip(found, crowding.weights, strict=True)
    ]
    energies, slopes, sums, of_strain = ([*map(np.asarray, p)] for p in zip(*results, strict=True))
    on_centres, on_others = crowding.by_atom(sums), crowding.on_others(slopes)
    forces = (on_centres - on_others)[:, :3].reshape(-1, on_others.shape[-1])
    rows = np.vstack([forces, np.sum(of_strain, 0, float)])
    rows += crowding.rows(on_centres[:, 3], on_others[:, 3])
    return np.vstack([crowding.by_atom(energies).sum(0, float), rows]).T


def whole(
    basis: Basis, crowding: Crowding, tables: list[Tables], network: Network | None
) -> np.ndarray:
    """The row of one set of weights, with the repulsion and the network."""
    if network is None:
        return predicted(basis, crowding, tables, 1.0)[0]
    count, single = len(crowding.others), tables[0][0].dtype == np.float32
    begun = network.evaluate(Graph.of(crowding.vectors, crowding.others, basis.cutoff), single)
    terms = predicted(basis, crowding, tables, 1.0)[0]
    energies, forces, by_strain = (np.asarray(each, float) for each in begun)
    return terms + np.r_[energies.sum(), forces[:count].ravel(), by_strain]


def design(
    basis: Basis, atoms: Atoms, network: Network | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The row of each weight, as columns (1 + 3 M + 6, size), and that of what is not fitted."""
    crowding, count, terms = surroundings(basis, atoms), len(atoms), len(basis.terms)
    matrix = np.zeros((1 + 3 * count + 6, len(basis.elements), 1 + terms))
    orders = np.array([len(term) for term in basis.terms])
    found, by_log_weight = crowding.groups, []
    for group, weights in zip(found, crowding.weights, strict=True):
        size = len(group.centres)
        moments, by_vector = map(np.asarray, _moments_and_slopes(basis, *group[:3], weights))
        by_moment = np.zeros((terms, *moments.shape))
        for slopes, rests in basis.slopes:
            flat = slopes.reshape(-1, len(rests)) @ moments[rests].prod(1)
            by_moment[:, : slopes.shape[1]] += flat.reshape(terms, -1, GROUP)
        values = (by_moment * moments)[..., :size].sum((1, 2)) / orders
        matrix[0, group.kind] += np.r_[size, values]
        slopes = by_vector.swapaxes(-1, -2) @ np.ascontiguousarray(by_moment.T)
        matrix[1:, group.kind, 1:] += _chain(group, count) @ slopes[:3].reshape(-1, terms)
        by_log_weight.append(slopes[3])
    for kind in range(len(basis.elements)):
        own = [each * (g.kind == kind) for g, each in zip(found, by_log_weight, strict=True)]
        on_centres = crowding.by_atom([each.sum(1) for each in own])
        matrix[1:, kind, 1:] += crowding.rows(on_centres, crowding.on_others(own))
    nothing = tables_of(basis, np.zeros((1, basis.size)))
    return matrix.reshape(len(matrix), -1), whole(basis, crowding, nothing, network)


def _chain(group: Group, count: int) -> sparse.csr_array:
    """Takes dE / d vector, flattened from (3, GROUP, K), to the forces and dE / d strain."""
    axis, centre, slot = np.indices(group.vectors.shape).reshape(3, -1)
    ends = np.resize(group.centres, GROUP)[centre], group.others[centre, slot]
    shape, columns = (3 * count, len(axis)), np.arange(len(axis))
    own, other = (
        sparse.csr_array((1 + 0.0 * axis, (3 * end + axis, columns)), shape) for end in ends
    )
    strains = np.einsum("sab,bmk->samk", UNIT_STRAINS, group.vectors).reshape(6, -1)
    return sparse.vstack([own - other, sparse.csr_array(strains)], format="csr")


def _is_weighted(basis: Basis) -> np.ndarray:
    return np.array(basis.channels)[:, None] % 2 == 1


def _factors(basis: Basis, kind: Array, kinds: Array, vectors: Array, weights: Array) -> Factors:
    def of_distance(distance: Array) -> tuple[Array, Array]:
        channels = radial.channels(basis, kind, kinds, distance, weights)
        return channels, radial.repulsion(basis, kind, kinds, distance) / 2

    distance = materialise(jnp.sqrt(short_sum(vectors**2)))
    directions, highest = materialise(vectors / distance), int(np.sqrt(basis.moments[0].max()))
    (channels, repulsion), slopes = jax.jvp(of_distance, (distance,), (jnp.ones_like(distance),))
    angular, along = jax.linearize(lambda each: jnp.stack(harmonics(each, highest), 1), directions)
    axes = jnp.eye(3, dtype=vectors.dtype)[..., None, None]
    turns = materialise((axes - directions * directions[:, None]) / distance)
    turning = [along(each) for each in turns]
    return materialise(
        Factors(directions, angular, turning, channels, slopes[0], repulsion, slopes[1])
    )


@kernel()
def _evaluate(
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
    vectors, weights = vectors.astype(constants.dtype), weights.astype(constants.dtype)
    factors, (y, c) = _factors(basis, kind, kinds, vectors, weights), basis.moments
    every_moment = factors.harmonics @ factors.channels.swapaxes(1, 2)
    moments = materialise(every_moment[:, y, c].T)
    energies = constants[:, None] + core * factors.repulsion.sum(-1)
    by_moment = jnp.zeros((len(constants), *moments.shape), moments.dtype)
    for matrix, (_, rests) in zip(matrices, basis.slopes, strict=True):
        products = jnp.ones((len(rests), GROUP), moments.dtype)
        for column in rests.T:
            products *= moments[column]
        part, used = matrix @ materialise(products), matrix.shape[1]
        energies += jnp.sum(part * moments[:used], 1) / (rests.shape[1] + 1)
        by_moment = by_moment.at[:, :used].add(part)

    # The chain rule by hand: that of `jax.vjp` is three times as slow for several sets.
    places = np.full(every_moment.shape[1:], len(y))
    places[y, c] = np.arange(len(y))
    padded = jnp.pad(by_moment, ((0, 0), (0, 1), (0, 0)))
    by_every = materialise(
        padded[:, places.ravel()].transpose(2, 0, 1).reshape(GROUP, -1, places.shape[1])
    )

    def summed(channels: Array, angular: Array) -> Array:
        by_harmonic = materialise(by_every @ channels).reshape(GROUP, -1, *angular.shape[1:])
        terms = (by_harmonic[:, :, k] * angular[:, None, k] for k in range(len(places)))
        return materialise(functools.reduce(operator.add, terms)).swapaxes(0, 1)

    outwards = summed(factors.stretching, factors.harmonics) + core * factors.pushing
    sideways = jnp.stack([summed(factors.channels, each) for each in factors.turning], 1)
    slopes = materialise(sideways + outwards[:, None] * factors.directions)
    virial = slopes.reshape(len(slopes), 3, -1) @ vectors.reshape(3, -1).T
    by_strain = jnp.sum(UNIT_STRAINS * virial[:, None], (2, 3))
    weighted = materialise(factors.channels * _is_weighted(basis))
    slopes = jnp.concatenate([slopes, summed(weighted, factors.harmonics)[:, None]], 1)
    return energies.T, slopes.transpose(2, 3, 1, 0), slopes.sum(-1).T, by_strain.T


@kernel()
def _moments_and_slopes(
    basis: Basis, kind: Array, kinds: Array, vectors: Array, weights: Array
) -> tuple[Array, Array]:
    """A (moments, M), and its slopes (4, M, moments, K) by the vector and by log w."""
    factors, (y, c) = _factors(basis, kind, kinds, vectors, weights), basis.moments
    angular, channels = factors.harmonics[:, y], factors.channels[:, c]
    outwards = angular * factors.stretching[:, c] * factors.directions[:, :, None]
    sideways, parts = jnp.stack(factors.turning)[:, :, y] * channels, angular * channels
    weighted = parts * _is_weighted(basis)[c]
    return parts.sum(-1).T, jnp.concatenate([outwards + sideways, weighted[None]])
