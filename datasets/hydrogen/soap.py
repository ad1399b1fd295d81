"""Adam in the eigenbasis of each matrix's gradients (Vyas et al., arXiv:2409.11321).

optax has no such method.
"""

import jax
import jax.numpy as jnp

MOMENTUM, MEMORY = 0.95, 0.99


def start(weights):
    def of(each):
        matrix = jnp.atleast_2d(jnp.zeros_like(each))
        axes = [jnp.eye(size, dtype=each.dtype) for size in matrix.shape]
        return {"mean": matrix, "square": matrix, "axes": axes, "sums": [0 * a for a in axes]}

    return [of(each) for each in jax.tree.leaves(weights)]


def direction(gradients, states, step):
    """With entries of order 1, and the new states. Steps count from 1."""
    leaves, structure = jax.tree.flatten(gradients)
    found, new = [], []
    for leaf, state in zip(leaves, states, strict=True):
        gradient, (left, right) = jnp.atleast_2d(leaf), state["axes"]
        mean = MOMENTUM * state["mean"] + (1 - MOMENTUM) * gradient
        square = MEMORY * state["square"] + (1 - MEMORY) * (left.T @ gradient @ right) ** 2
        products = gradient @ gradient.T, gradient.T @ gradient
        sums = [MEMORY * old + each for old, each in zip(state["sums"], products, strict=True)]
        size = jnp.sqrt(square / (1 - MEMORY**step)) + 1e-10
        found.append((left @ (left.T @ mean @ right / size) @ right.T).reshape(leaf.shape))
        new.append(state | {"mean": mean, "square": square, "sums": sums})
    return jax.tree.unflatten(structure, found), new


@jax.jit
def realigned(states):
    """With the present eigenvectors, and the squares carried over to them."""

    def of(state):
        axes = [jnp.linalg.eigh(each)[1] for each in state["sums"]]
        left, right = ((old.T @ new) ** 2 for old, new in zip(state["axes"], axes, strict=True))
        return state | {"axes": axes, "square": left.T @ state["square"] @ right}

    return [of(state) for state in states]
