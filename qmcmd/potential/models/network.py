"""A message-passing network of one element, whose energy the fitted terms add to.

A metal's electrons scatter from many atoms in turn, which terms of one atom's surroundings
express poorly. In each layer an atom i sums what its neighbours j send, and mixes that into its
features x:

    x_i += sum_j outer_product(R(r_ij) Y(direction of j), u_j send) receive
    x_i += (u_i left * u_i right) back + silu(u_i inner + bias) outer

At first the neighbours send 1, and the atom's energy in eV is x readout at the end.
u = x / sqrt(1 + mean x^2) is bounded, so the core's repulsion wins at short range.

The matrices are dense, and their structure makes the energy invariant: see
`datasets/hydrogen/equivariant.py`. Stored potentials rely on this form: a change is a new format.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import materialise, short_sum
from qmcmd.core.kernels.compiler import beside_others, kernel
from qmcmd.core.kernels.types import Array, PyTree
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.potential.models.graph import Graph, collect, spread
from qmcmd.potential.models.harmonics import harmonics


@dataclasses.dataclass(frozen=True)
class Network:
    cutoff: float  # Å
    counts: tuple[int, ...]  # of a pair's radial functions, by l
    matrices: PyTree  # `radial`, the first `receive`, the `layers` by number, and `readout`

    @classmethod
    def of(cls, cutoff: float, tree: PyTree) -> "Network":
        """From `to_tree`. Matrices that do not fit together raise KeyError or TypeError."""
        matrices = {name: each for name, each in tree.items() if name != "counts"}
        counts = tuple(tree["counts"].tolist())
        empty = np.zeros((1, 2), int)
        lone_atom = Graph(np.full((3, 1, 2), cutoff), empty, empty, np.ones(1))
        jax.eval_shape(functools.partial(_energies, cutoff, counts), matrices, lone_atom)
        return cls(cutoff, counts, matrices)

    def to_tree(self) -> PyTree:
        return {"counts": np.array(self.counts), **self.matrices}

    def evaluate(self, graph: Graph, single: bool = False) -> tuple[Array, Array, Array]:
        """See `energies_and_forces`. The work goes on in the background."""
        matrices = self._by_precision[single]
        with beside_others():
            return _compiled(self.cutoff, self.counts, matrices, graph)

    @functools.cached_property
    def _by_precision(self) -> list[PyTree]:
        casts = (functools.partial(jnp.asarray, dtype=each) for each in (float, np.float32))
        return [jax.tree.map(cast, self.matrices) for cast in casts]


def energies_and_forces(
    cutoff: float, counts: tuple[int, ...], matrices: PyTree, graph: Graph
) -> tuple[Array, Array, Array]:
    """Each atom's energy (M,), the forces (M, 3) and dE / d strain (6,), in eV and Å."""
    vectors = graph.vectors.astype(matrices["radial"].dtype)

    def energies_at(vectors: Array) -> Array:
        return _energies(cutoff, counts, matrices, graph._replace(vectors=vectors))

    energies, pull_back = jax.vjp(energies_at, vectors)
    derivatives = materialise(pull_back(graph.present.astype(vectors.dtype))[0])
    forces = derivatives.sum(-1).T - collect(materialise(derivatives.transpose(1, 2, 0)), graph)
    virial = derivatives.reshape(3, -1) @ vectors.reshape(3, -1).T
    return energies * graph.present, forces, jnp.sum(UNIT_STRAINS * virial, (1, 2))


_compiled = kernel(static=2)(energies_and_forces)


def _pair_functions(
    cutoff: float, counts: tuple[int, ...], matrices: PyTree, vectors: Array
) -> Array:
    """R_b Y_b (M, b, K), with R from faded Chebyshev polynomials."""
    distance = materialise(jnp.sqrt(short_sum(vectors**2)))
    x = jnp.minimum(distance / cutoff, 1)
    fade, x = materialise(((1 - x**2) ** 2, 1 - x**2 * (6 - 4 * x)))
    functions = [fade, fade * x]
    while len(functions) < matrices["radial"].shape[1]:
        functions.append(2 * x * functions[-1] - functions[-2])
    mixing = jnp.broadcast_to(matrices["radial"], (len(x), *matrices["radial"].shape))
    radial = _product(materialise(mixing), materialise(jnp.stack(functions, 1)))
    angular = harmonics(materialise(vectors / distance), len(counts) - 1)
    parts = []
    for ell, own in enumerate(jnp.split(radial, np.cumsum(counts[:-1]), 1)):
        multiplet = materialise(jnp.stack(angular[ell**2 : (ell + 1) ** 2], 1))
        part = materialise(materialise(own)[:, :, None] * multiplet[:, None])
        parts.append(part.reshape(len(x), -1, x.shape[1]))
    return materialise(jnp.concatenate(parts, 1))


def _energies(cutoff: float, counts: tuple[int, ...], matrices: PyTree, graph: Graph) -> Array:
    def unit(features: Array) -> Array:
        return materialise(features * jax.lax.rsqrt(1 + jnp.mean(features**2, 1, keepdims=True)))

    def hidden(layer: PyTree, features: Array) -> Array:
        return jax.nn.silu(features @ layer["inner"] + layer["bias"])

    pairs = _pair_functions(cutoff, counts, matrices, graph.vectors)
    features = pairs.sum(-1) @ matrices["receive"]

    def received(layer: PyTree, features: Array) -> tuple[Array, Array]:
        if "send" in layer:
            sent = materialise(spread(unit(features) @ layer["send"], graph))
            features += _product(pairs, sent).reshape(len(pairs), -1) @ layer["receive"]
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


@jax.custom_vjp
def _product(left: Array, right: Array) -> Array:
    """XLA's library multiplies no transposed `left`, so its derivative stores one."""
    return left @ right


_product.defvjp(
    lambda left, right: (_product(left, right), (left, right)),
    lambda both, y: (y @ both[1].mT, _product(materialise(both[0].mT), y)),
)
