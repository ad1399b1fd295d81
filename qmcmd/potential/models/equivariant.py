"""The network's dense matrices, from the weights that keep its energy invariant.

A set of features is given by how many multiplets it has of each l. A weight joins whole multiplets,
through the invariant tensor of their l. Products are taken point by point on a sphere, whose grid
integrates them exactly. Stored weights rely on this form: a change is a new format.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import lebedev_rule

from qmcmd.core.kernels.compiler import kernel
from qmcmd.core.kernels.types import Array, PyTree, with_precision
from qmcmd.potential.models.harmonics import coupling, harmonics
from qmcmd.potential.models.network import Network

Counts = tuple[int, ...]
POLYNOMIALS, PRODUCTS, HIDDEN = 12, 8, 48
PAIRS, SENT, FEATURES, FACTORS, ONE = (5, 3, 2), (7, 4, 1), (20, 8, 4), (PRODUCTS,) * 3, (1,)
RECEIVES = False, True, True, False  # for each layer
NEIGHBOURS = 6.0  # what sums over them are divided by
OWN_SHARE = 0.5  # of a pair of elements' radial functions; the rest is common to all pairs


def initial_weights(elements: int, unit: float, random: np.random.Generator) -> PyTree:
    """`unit` is that of the energy, in eV. It is not trained."""
    features, factors, normal = sum(FEATURES), sum(FACTORS), random.standard_normal

    def layer(receives: bool) -> PyTree:
        shapes = {
            "left": (features, factors),
            "right": (features, factors),
            "back": (factors, features),
            "inner": (FEATURES[0], HIDDEN),
            "bias": (HIDDEN,),
            "outer": (HIDDEN, FEATURES[0]),
        }
        if receives:
            shapes |= {"send": (features, sum(SENT)), "receive": (sum(PAIRS) * sum(SENT), features)}
        return {name: normal(shape) for name, shape in shapes.items()}

    return {
        "radial": normal((sum(PAIRS), POLYNOMIALS)),
        "own_radial": normal((elements * sum(PAIRS), elements * POLYNOMIALS)) * (elements > 1),
        "embedding": normal((elements, FEATURES[0])) * (elements > 1),
        "receive": normal((sum(PAIRS), features)),
        "layers": {str(index): layer(each) for index, each in enumerate(RECEIVES)},
        "readout": 0.1 * normal(FEATURES[0]),
        "unit": np.full(1, unit),
    }


def network_of(cutoff: float, weights: PyTree) -> Network:
    dense = _compiled_matrices(with_precision(weights, "float64"))
    return Network(cutoff, PAIRS, *jax.device_get((dense, weights)))


def matrices(weights: PyTree) -> PyTree:
    dtype, elements = weights["radial"].dtype, len(weights["embedding"])
    on_sphere, off_sphere = (each.astype(dtype) for each in _sphere())
    scalars = np.eye(FEATURES[0], _components(FEATURES).shape[1], dtype=dtype)

    def layer(own: PyTree) -> PyTree:
        found = {
            "left": _joined(own["left"], FEATURES, ONE, FACTORS) @ on_sphere,
            "right": _joined(own["right"], FEATURES, ONE, FACTORS) @ on_sphere,
            "back": off_sphere @ _joined(own["back"], FACTORS, ONE, FEATURES) / 4,
            "inner": scalars.T @ own["inner"] * 2 / FEATURES[0] ** 0.5,
            "bias": own["bias"] / 2,
            "outer": own["outer"] @ scalars / HIDDEN**0.5 / 2,
        }
        if "send" in own:
            found["send"] = _joined(own["send"], FEATURES, ONE, SENT)
            found["receive"] = _joined(own["receive"], PAIRS, SENT, FEATURES) / 2
        return found

    by_pair = weights["own_radial"].reshape(elements, sum(PAIRS), elements, POLYNOMIALS)
    radial = weights["radial"][:, None] + OWN_SHARE * by_pair
    radial *= (1 / (1 + np.arange(POLYNOMIALS) / 2) / NEIGHBOURS).astype(dtype)
    unit = jax.lax.stop_gradient(weights["unit"]) / FEATURES[0] ** 0.5
    return {
        "radial": radial.reshape(elements, sum(PAIRS), -1),
        "embedding": weights["embedding"] @ scalars / 2,
        "receive": _joined(weights["receive"], PAIRS, ONE, FEATURES),
        "layers": {name: layer(own) for name, own in weights["layers"].items()},
        "readout": unit * weights["readout"] @ scalars,
    }


_compiled_matrices = kernel(0)(matrices)


def _components(counts: Counts) -> np.ndarray:
    """The multiplet and the harmonic of each, (2, components)."""
    ells = np.repeat(range(len(counts)), counts)
    return np.array([(n, ell**2 + m) for n, ell in enumerate(ells) for m in range(2 * ell + 1)]).T


@functools.cache
def _sphere() -> tuple[np.ndarray, np.ndarray]:
    """From the factors' components to their values on the grid, and back."""
    (points, areas), (multiplets, harmonic) = lebedev_rule(7), _components(FACTORS)
    values = np.array(harmonics(points, len(FACTORS) - 1))[harmonic]
    values = np.eye(PRODUCTS)[multiplets % PRODUCTS, :, None] * values[:, None]
    back = (values * areas / areas.sum()).reshape(len(values), -1).T
    return values.reshape(len(values), -1), back


@functools.cache
def _tensor(*sets: Counts) -> np.ndarray:
    """The factor (first, second, result) on the weight of each three components' multiplets."""
    table = np.zeros((9,) * 3)
    for ells in np.ndindex(3, 3, 3):
        table[tuple(slice(ell**2, (ell + 1) ** 2) for ell in ells)] = coupling(ells)
    factors = table[np.ix_(*(_components(each)[1] for each in sets))]
    return factors / np.maximum(np.linalg.norm(factors, axis=(0, 1)), 1e-9)


def _joined(weights: Array, *sets: Counts) -> Array:
    """The matrix (first x second, result), from weights of that shape between multiplets."""
    spread = [np.eye(sum(s), dtype=weights.dtype)[:, _components(s)[0]] for s in sets]
    matrix = jnp.einsum("abc,ax,by,cz->xyz", weights.reshape(*map(sum, sets)), *spread)
    return (matrix * _tensor(*sets).astype(weights.dtype)).reshape(-1, matrix.shape[-1])
