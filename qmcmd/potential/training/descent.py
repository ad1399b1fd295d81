"""Stochastic gradient descent of the network's weights, on batches of frames.

The loss is pseudo-Huber, sqrt(1 + z^2), of each residual z over its width. That width is the
label's own error and a usual model error, in squares.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array, PyTree, with_precision
from qmcmd.core.lattice import volume
from qmcmd.core.neighbours import NeighbourList, pairs
from qmcmd.io.frame import Frame
from qmcmd.potential.models import equivariant
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.energy import energies_and_forces
from qmcmd.potential.models.graph import GROUP, Graph, Neighbourhood
from qmcmd.potential.models.network import Network
from qmcmd.potential.training import soap

BATCH_ATOMS, MOST_FRAMES = 128, 32
IMPORTANCE = np.array([0.3, *[0.1 / 6] * 6], "f4")  # of a frame's energy and strain, per atom
LONGEST_GRADIENT, WARM_UP = 1.0, 100  # the second in steps


class Example(NamedTuple):
    """A frame's rows; see `models/energy.py`. Energy and strain are over the root of its atoms."""

    pairs: NeighbourList
    species: np.ndarray
    values: np.ndarray  # what the network is to give
    weights: np.ndarray  # 1 / width; 0 where there is no label

    @classmethod
    def of(cls, basis: Basis, label: Frame, known: np.ndarray, model_error: float) -> "Example":
        """`known` is the row that the rest of the potential gives."""
        values, errors = np.zeros(len(known)), np.full(len(known), np.inf)
        spans = {"energy": slice(1), "forces": slice(1, -6), "stress": slice(-6, None)}
        for name in spans.keys() & label.estimates.keys():
            factor = volume(label.cell) if name == "stress" and label.cell is not None else 1
            values[spans[name]], errors[spans[name]] = map(
                np.ravel, label.estimates[name].scaled(factor)
            )
        scales = np.ones(len(known))
        scales[[0, *range(-6, 0)]] = len(label.numbers) ** 0.5
        weights = 1 / np.hypot(errors, model_error * scales)
        centres, others, vectors = pairs(label.bare_atoms(), basis.cutoff)
        found = NeighbourList(centres.astype("i4"), others.astype("i4"), vectors.astype("f4"))
        species = np.searchsorted(basis.elements, label.numbers)
        return cls(found, species, np.where(weights > 0, values - known, 0), weights)


class Batch(NamedTuple):
    graph: Graph
    species: Any  # (M,)
    members: np.ndarray  # (frames, M): 1 where a row is that frame's
    forces: np.ndarray  # (2, M, 3): values and weights
    totals: np.ndarray  # (2, frames, 7): those of energy and strain

    @classmethod
    def of(cls, examples: Sequence[Example], cutoff: float, rows: int) -> "Batch":
        ends = np.cumsum([0, *(len(each.species) for each in examples)])
        species, members = np.zeros(rows, "i4"), np.zeros((MOST_FRAMES, rows), "f4")
        forces, totals = np.zeros((2, rows, 3), "f4"), np.zeros((2, MOST_FRAMES, 7), "f4")
        lists = []
        for index, ((centres, others, vectors), kinds, *both) in enumerate(examples):
            own, row = slice(ends[index], ends[index + 1]), np.array(both)
            species[own], members[index, own] = kinds, 1
            forces[:, own] = row[:, 1:-6].reshape(2, -1, 3)
            totals[:, index] = np.c_[row[:, 0], row[:, -6:]]
            lists.append((centres + own.start, others + own.start, vectors))
        joined = NeighbourList(*map(np.hstack, zip(*lists, strict=True)))
        # As one element, whose rows keep their order.
        graph = Neighbourhood.of_pairs(joined, np.zeros(ends[-1], int), cutoff, (rows, 0)).graph
        graph = graph._replace(vectors=graph.vectors.astype("f4"))
        return cls(graph, species, members, forces, totals)


def batches(
    examples: Sequence[Example], cutoff: float, random: np.random.Generator
) -> Iterator[Batch]:
    """Shuffled passes without end, over a list that may grow. All have the same rows."""
    waiting: list[Example] = []
    while True:
        largest = max(len(each.species) for each in examples)
        rows = GROUP * math.ceil(max(largest, BATCH_ATOMS) / GROUP)
        for index in random.permutation(len(examples)):
            atoms = sum(len(each.species) for each in (*waiting, examples[index]))
            if atoms > rows or len(waiting) == MOST_FRAMES:
                yield Batch.of(waiting, cutoff, rows)
                waiting = []
            waiting.append(examples[index])


class Descent:
    def __init__(self, cutoff: float, weights: PyTree) -> None:
        self.weights = jax.tree.map(np.asarray, with_precision(weights, "float32"))
        self._model, self._moments = Network(cutoff, equivariant.PAIRS), soap.start(self.weights)
        self._steps = 0

    def step(self, batch: Batch, rate: float, decay: float) -> float:
        """Returns the batch's squared error of the forces, from before the step."""
        self._steps += 1
        numbers = np.array([self._steps, rate * min(self._steps / WARM_UP, 1), decay], "f4")
        by_matrices, missed = _gradient(self._model, _matrices(self.weights), batch)
        self.weights, self._moments = _stepped(self.weights, self._moments, by_matrices, numbers)
        if self._steps % soap.REALIGN_EVERY == 1:
            self._moments = soap.realigned(self._moments)
        return float(missed)


_matrices = kernel(0)(equivariant.matrices)


@kernel()
def _gradient(model: Network, matrices: PyTree, batch: Batch) -> PyTree:
    graph, species, members, (forces, force_weights), (totals, total_weights) = batch

    def loss(matrices: PyTree) -> tuple[Array, Array]:
        energies, own, by_strain = energies_and_forces(model, matrices, species, graph, by_row=True)
        missed = members @ jnp.c_[energies, by_strain.astype(energies.dtype)] - totals
        of_frames = jnp.sqrt(1 + (missed * total_weights) ** 2) @ IMPORTANCE * members.sum(1)
        of_forces = jnp.sqrt(1 + ((own - forces) * force_weights) ** 2).mean(1)
        is_label = force_weights > 0
        squares = jnp.sum((own - forces) ** 2 * is_label) / jnp.maximum(is_label.sum(), 1)
        return (of_forces.sum() + of_frames.sum()) / len(own), squares

    return jax.grad(loss, has_aux=True)(matrices)


@kernel(0)
def _stepped(
    weights: PyTree, moments: list[soap.Moments], by_matrices: PyTree, numbers: Array
) -> PyTree:
    (step, rate, decay), unit = numbers, weights["unit"]
    (gradients,) = jax.vjp(equivariant.matrices, weights)[1](by_matrices)
    length = jnp.maximum(optax.tree.norm(gradients), LONGEST_GRADIENT)
    direction, moments = soap.direction(optax.tree.scale(1 / length, gradients), moments, step)
    weights = jax.tree.map(lambda w, d: w - rate * (d + decay * w), weights, direction)
    return weights | {"unit": unit}, moments
