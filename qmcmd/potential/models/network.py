"""A message-passing network, whose energy the cluster expansion adds to.

A metal's electrons scatter from many atoms in turn, which functions of one neighbourhood
express poorly. In each layer an atom i sums what its neighbours j send, and mixes that into its
features x:

    x_i += sum_j outer_product(R(r_ij) Y(direction of j), u_j send) receive
    x_i += (u_i left * u_i right) back + silu(u_i inner + bias) outer

R depends on both elements. At first the neighbours send 1, and x holds the atom's own element. Its
energy in eV is x readout at the end.
u = x / sqrt(1 + mean x^2) is bounded, so the core's repulsion wins at short range.

The matrices are dense, and their structure makes the energy invariant: see `equivariant.py`.
Stored potentials rely on this form: a change is a new format.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import batched_product, materialise, short_sum
from qmcmd.core.kernels.types import Array, PyTree
from qmcmd.potential.models.graph import Graph, neighbours_species, spread
from qmcmd.potential.models.harmonics import harmonics


@dataclasses.dataclass(frozen=True)
class Network:
    cutoff: float  # Å
    counts: tuple[int, ...]  # of a pair's radial functions, by l
    # `radial`, `embedding`, the first `receive`, the `layers` by number, and `readout`
    matrices: PyTree = dataclasses.field(default=None, compare=False)
    weights: PyTree = dataclasses.field(default=None, compare=False)  # that they come from

    @classmethod
    def of(cls, cutoff: float, tree: PyTree) -> "Network":
        """From `to_tree`. Matrices that do not fit together raise KeyError or TypeError."""
        matrices = {name: each for name, each in tree.items() if name not in ("counts", "weights")}
        counts = tuple(tree["counts"].tolist())
        empty = np.zeros((1, 2), int)
        lone_atom = Graph(np.full((3, 1, 2), cutoff), empty, empty, np.ones(1))
        jax.eval_shape(cls(cutoff, counts).atomic_energies, matrices, empty[:, 0], lone_atom)
        return cls(cutoff, counts, matrices, tree.get("weights"))

    def to_tree(self) -> PyTree:
        return {"counts": np.array(self.counts), "weights": self.weights, **self.matrices}

    def atomic_energies(self, matrices: PyTree, species: Array, edges: Graph) -> Array:
        def unit(features: Array) -> Array:
            squares = jnp.mean(features**2, 1, keepdims=True)
            return materialise(features * jax.lax.rsqrt(1 + squares))

        def hidden(layer: PyTree, features: Array) -> Array:
            return jax.nn.silu(features @ layer["inner"] + layer["bias"])

        elements = jax.nn.one_hot(species, len(matrices["radial"]), dtype=edges.vectors.dtype)
        mixing = jnp.tensordot(elements, matrices["radial"], 1)
        kinds: list[Any] = [1.0]
        if (count := elements.shape[1]) > 1:
            kinds = [neighbours_species(species, edges) == kind for kind in range(count)]
        pairs = _pair_functions(self.cutoff, self.counts, mixing, kinds, edges.vectors)
        features = pairs.sum(-1) @ matrices["receive"] + elements @ matrices["embedding"]

        def received(layer: PyTree, features: Array) -> tuple[Array, Array]:
            if "send" in layer:
                sent = materialise(spread(unit(features) @ layer["send"], edges))
                features += batched_product(pairs, sent).reshape(len(pairs), -1) @ layer["receive"]
            return features, unit(features)

        *layers, last = (layer for _, layer in sorted(matrices["layers"].items()))
        for layer in layers:
            features, u = received(layer, features)
            products = (u @ layer["left"]) * (u @ layer["right"])
            features += products @ layer["back"] + hidden(layer, u) @ layer["outer"]
        # Of the last layer's products only one sum is read, and that is a quadratic form of u.
        (features, u), readout = received(last, features), matrices["readout"]
        form = (last["left"] * (last["back"] @ readout)) @ last["right"].T
        direct = features @ readout + hidden(last, u) @ (last["outer"] @ readout)
        return direct + jnp.sum(u @ form * u, 1)


def _pair_functions(
    cutoff: float, counts: tuple[int, ...], mixing: Array, kinds: list[Any], vectors: Array
) -> Array:
    """R_b Y_b (M, b, K). Each atom's `mixing` makes R of faded Chebyshev polynomials.

    Each element among the neighbours has a set of those, and `kinds` has a mask (M, K) for it.
    """
    distance = materialise(jnp.sqrt(short_sum(vectors**2)))
    x = jnp.minimum(distance / cutoff, 1)
    fade, x = materialise(((1 - x**2) ** 2, 1 - x**2 * (6 - 4 * x)))
    functions = [fade, fade * x]
    while len(functions) * len(kinds) < mixing.shape[-1]:
        functions.append(2 * x * functions[-1] - functions[-2])
    functions = [each * is_kind for is_kind in kinds for each in functions]
    radial = batched_product(materialise(mixing), materialise(jnp.stack(functions, 1)))
    angular = harmonics(materialise(vectors / distance), len(counts) - 1)
    parts = []
    for ell, own in enumerate(jnp.split(radial, np.cumsum(counts[:-1]), 1)):
        multiplet = materialise(jnp.stack(angular[ell**2 : (ell + 1) ** 2], 1))
        part = materialise(materialise(own)[:, :, None] * multiplet[:, None])
        parts.append(part.reshape(len(x), -1, x.shape[1]))
    return materialise(jnp.concatenate(parts, 1))
