"""Stacks of twists, which let one call of a kernel fill a GPU.

A stack's `Geometry.twist` is (T, 2, 3), with T > 1. Its bands, and all that belongs to its
walkers, are those of the T twists in turn, joined along their first axis.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from qmcmd.core.kernels import compiler
from qmcmd.core.kernels.placement import namespace, where_the_data_is
from qmcmd.core.kernels.types import Geometry, PyTree, State


def most_twists(walkers: int, pairs: int) -> int:
    """That fit this rank's GPU, each with so many walkers of so many pairs; 1 on a CPU."""
    needed = compiler.BYTES_PER_PAIR * walkers * max(pairs, compiler.FEWEST_PAIRS)
    return max((compiler.gpu_memory() or 0) // needed, 1)


def twist_count(geometry: Geometry) -> int:
    return len(geometry.twist) if np.ndim(geometry.twist) == 3 else 1


def over_twists(
    function: Callable[..., PyTree], state: State, geometry: Geometry, *parts: PyTree
) -> PyTree:
    """function(state, geometry, *parts), which is written for one twist, of one or of a stack."""
    if (count := twist_count(geometry)) == 1:
        return function(state, geometry, *parts)

    def at(twist: jax.Array, bands: PyTree, occupation: PyTree, *own: PyTree) -> PyTree:
        there = geometry._replace(twist=twist)
        return function(State(state.parameters, bands, occupation), there, *own)

    by_twist = _by_twist((state.bands, state.occupation, *parts), count)
    found = jax.vmap(at)(geometry.twist, *by_twist)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)


def stacked(members: Sequence[tuple[State, Geometry]]) -> tuple[State, Geometry]:
    """They differ only in their twists and bands."""
    states, geometries = zip(*members, strict=True)
    twists = np.stack([each.twist for each in geometries]) if members[1:] else geometries[0].twist
    bands = joined([each.bands for each in states])
    return states[0]._replace(bands=bands), geometries[0]._replace(twist=twists)


def first_twist(state: State, geometry: Geometry) -> tuple[State, Geometry]:
    if (count := twist_count(geometry)) == 1:
        return state, geometry
    bands = share(state.bands, 0, count)
    return state._replace(bands=bands), geometry._replace(twist=geometry.twist[0])


def joined(trees: Sequence[PyTree]) -> PyTree:
    return trees[0] if len(trees) == 1 else _joined(trees)


def share(tree: PyTree, index: int, count: int) -> PyTree:
    """That of one among `count` twists."""
    return tree if count == 1 else _share(count, tree, index)


@where_the_data_is()
def _joined(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *each: namespace(each).concatenate(each), *trees)


@where_the_data_is(static=1)
def _share(count: int, tree: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda x: x[index], _by_twist(tree, count))


def _by_twist(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(count, len(x) // count, *x.shape[1:]), tree)
