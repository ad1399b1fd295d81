"""The network's weights, from the teacher's energies, forces and stresses."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import equivariant
import jax
import jax.numpy as jnp
import numpy as np
import optax
import soap

from qmcmd.core.kernels.compiler import kernel
from qmcmd.potential.models.energy import energies_and_forces
from qmcmd.potential.models.graph import Graph, Neighbourhood
from qmcmd.potential.models.network import Network

CUTOFF, ATOMS, BATCH = 2.25, 64, 2
MEAN_ENERGY = -15.0  # eV per atom, which the fitted constant puts back
RATE, DECAY, LONGEST_GRADIENT = 0.02, 0.002, 0.3
REALIGN_EVERY = 30  # steps


class Example(NamedTuple):
    row: np.ndarray
    graph: Graph

    @classmethod
    def of(cls, atoms, row):
        graph = Neighbourhood.of(atoms, (1,), CUTOFF).graph
        row = np.r_[row[0] - MEAN_ENERGY * ATOMS, row[1:]]
        return cls(row.astype("f4"), graph._replace(vectors=graph.vectors.astype("f4")))


def batches(examples):
    """Rows, and one graph of frames that have equally many slots."""
    waiting = defaultdict(list)
    for example in examples:
        (alike := waiting[example.graph.others.shape]).append(example)
        if len(alike) == BATCH:
            rows, graphs = zip(*alike, strict=True)
            vectors, others, incoming, present = map(np.array, zip(*graphs, strict=True))
            frame = np.arange(BATCH, dtype="i4")[:, None, None]
            tables = others + ATOMS * frame, incoming + incoming[0].size * frame
            yield (
                np.array(rows),
                Graph(np.hstack(vectors), *map(np.vstack, tables), present.ravel()),
            )
            alike.clear()


def _residuals(weights, rows, graph):
    """Those of energy and strain are over the root of the atoms."""
    matrices = equivariant.matrices(weights)
    found = energies_and_forces(Network(CUTOFF, equivariant.PAIRS), matrices, None, graph)
    energies, forces, by_strain = found
    return (
        (energies.reshape(BATCH, -1).sum(1) - rows[:, 0]) / ATOMS**0.5,
        forces.reshape(BATCH, -1) - rows[:, 1:-6],
        (by_strain - rows[:, -6:].sum(0)) / (BATCH * ATOMS) ** 0.5,
    )


def _loss(weights, rows, graph):
    parts = (jnp.sqrt(each**2 + 0.3**2).mean() for each in _residuals(weights, rows, graph))
    energy, forces, strain = parts
    return forces + 0.3 * energy + 0.1 * strain


residuals, gradient = kernel(0)(_residuals), kernel(0)(jax.grad(_loss))


@kernel(0)
def _stepped(weights, states, derivatives, step, rate):
    derivatives = optax.tree.scale(
        1 / jnp.maximum(optax.tree.norm(derivatives), LONGEST_GRADIENT), derivatives
    )
    direction, states = soap.direction(derivatives, states, step)
    return jax.tree.map(lambda w, d: w - rate * (d + DECAY * w), weights, direction), states


def force_error(weights, examples):
    return np.sqrt(np.mean([residuals(weights, *batch)[1] ** 2 for batch in batches(examples)]))


def train(examples, steps, random, start=None):
    """Yields the step and the weights."""
    weights = jax.tree.map(np.float32, start or equivariant.initial_weights(random))
    states = soap.start(weights)

    def passes():
        while True:
            yield from batches(examples[index] for index in random.permutation(len(examples)))

    for step, batch in enumerate(itertools.islice(passes(), steps), 1):
        rate = RATE * min(step / 100, 1, 1.2 * (1 - step / steps) + 0.003)
        derivatives = gradient(weights, *batch)
        weights, states = _stepped(weights, states, derivatives, np.float32(step), np.float32(rate))
        if step % REALIGN_EVERY == 1:
            states = soap.realigned(states)
        yield step, weights
