"""The network's dense matrices, from the weights that keep its energy invariant.

A set of features is given by how many it has of each l. Weights join whole multiplets, through
the invariant tensor of their l. Products are taken point by point on a sphere, whose grid
integrates them exactly.
"""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import lebedev_rule

from qmcmd.potential.models.harmonics import coupling, harmonics

PAIRS, SENT, FEATURES, ONE = (5, 3, 2), (7, 4, 1), (20, 8, 4), (1,)
POLYNOMIALS, PRODUCTS, HIDDEN = 12, 8, 48
RECEIVES = False, True, True, False  # for each layer
POINTS, AREAS = lebedev_rule(7)
SPHERE = np.array(harmonics(POINTS, 2))
FACTORS = (PRODUCTS,) * 3
NEIGHBOURS = 6.0  # what sums over them are divided by


def components(counts):
    """The multiplet and the harmonic, (2, components)."""
    ells = np.repeat(range(len(counts)), counts)
    return np.array([(n, ell**2 + m) for n, ell in enumerate(ells) for m in range(2 * ell + 1)]).T


@functools.cache
def tensor(first, second, result):
    """The factor (first, second, result) on the weight of each three components' multiplets."""
    table = np.zeros((16,) * 3)
    for ells in np.ndindex(4, 4, 4):
        table[tuple(slice(ell**2, (ell + 1) ** 2) for ell in ells)] = coupling(ells)
    factors = table[np.ix_(*(components(each)[1] for each in (first, second, result)))]
    return factors / np.maximum(np.linalg.norm(factors, axis=(0, 1)), 1e-9)


def joined(weights, first, second, result):
    """The matrix (first x second, result) from weights (first x second, result) of multiplets."""
    sets = first, second, result
    weights = weights.reshape(*map(sum, sets))
    spread = [np.eye(sum(s), dtype=weights.dtype)[:, components(s)[0]] for s in sets]
    matrix = jnp.einsum("abc,ax,by,cz->xyz", weights, *spread)
    matrix *= tensor(*sets).astype(weights.dtype)
    return matrix.reshape(-1, matrix.shape[-1])


def initial_weights(random):
    features, factors = sum(FEATURES), sum(FACTORS)

    def layer(receives):
        shapes = {
            "left": (features, factors),
            "right": (features, factors),
            "back": (factors, features),
            "inner": (FEATURES[0], HIDDEN),
            "bias": (HIDDEN,),
            "outer": (HIDDEN, FEATURES[0]),
        }
        more = {"send": (features, sum(SENT)), "receive": (sum(PAIRS) * sum(SENT), features)}
        shapes |= more if receives else {}
        return {name: random.standard_normal(shape) for name, shape in shapes.items()}

    return {
        "radial": random.standard_normal((sum(PAIRS), POLYNOMIALS)),
        "receive": random.standard_normal((sum(PAIRS), features)),
        "layers": {str(index): layer(each) for index, each in enumerate(RECEIVES)},
        "readout": 0.1 * random.standard_normal(FEATURES[0]),
    }


def matrices(weights):
    dtype = weights["radial"].dtype
    channels, harmonic = components(FACTORS)
    on_sphere = np.eye(PRODUCTS)[channels % PRODUCTS, :, None] * SPHERE[harmonic, None]
    off_sphere = (on_sphere * AREAS / AREAS.sum()).reshape(len(channels), -1).T.astype(dtype)
    on_sphere = on_sphere.reshape(len(channels), -1).astype(dtype)
    scalars = np.eye(FEATURES[0], components(FEATURES).shape[1], dtype=dtype)

    def layer(own):
        found = {
            "left": joined(own["left"], FEATURES, ONE, FACTORS) @ on_sphere,
            "right": joined(own["right"], FEATURES, ONE, FACTORS) @ on_sphere,
            "back": off_sphere @ joined(own["back"], FACTORS, ONE, FEATURES) / 4,
            "inner": scalars.T @ own["inner"] * 2 / FEATURES[0] ** 0.5,
            "bias": own["bias"] / 2,
            "outer": own["outer"] @ scalars / HIDDEN**0.5 / 2,
        }
        if "send" in own:
            found["send"] = joined(own["send"], FEATURES, ONE, SENT)
            found["receive"] = joined(own["receive"], PAIRS, SENT, FEATURES) / 2
        return found

    decay = (1 / (1 + np.arange(POLYNOMIALS) / 2) / NEIGHBOURS).astype(dtype)
    return {
        "radial": weights["radial"] * decay,
        "receive": joined(weights["receive"], PAIRS, ONE, FEATURES),
        "layers": {name: layer(own) for name, own in weights["layers"].items()},
        "readout": weights["readout"] @ scalars / FEATURES[0] ** 0.5,
    }
