"""The dependence of a cell's parameters on rs: p = p_0 + p_1 tanh(2 log(rs / 1.45)).

It lets one model serve a wide range of densities. Only the parameters that act on Psi most directly
have a p_1, stored as `trends`; the network sees the density in its features.
"""

import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.pairs import cell_volume
from qmcmd.core.kernels.types import Array, PyTree

MIDDLE_RS = 1.45
WHOLE = "long_range", "log_cusp_lengths"
FIRST_CHANNEL = "scalars", "vectors"


def scaled_rs(cell: Array, electrons: int) -> Array:
    """From -1 to 1; about -0.5 at rs 1.1, and 0.5 at rs 1.9."""
    cubed = 3 * cell_volume(cell) / (4 * np.pi * electrons * MIDDLE_RS**3)
    return jnp.tanh(2 / 3 * jnp.log(cubed))


def zero_rs_coefficients(parameters: PyTree) -> PyTree:
    linear = {name: np.zeros_like(parameters[name]) for name in WHOLE}
    linear |= {name: np.zeros_like(parameters[name][..., 0]) for name in FIRST_CHANNEL}
    return linear | {"bias": np.zeros_like(parameters["network"]["bias"], float)}


def adapted(parameters: PyTree, cell: Array | None, electrons: int) -> PyTree:
    """The parameters at this density."""
    if cell is None:
        return parameters
    x, linear, network = scaled_rs(cell, electrons), parameters["trends"], parameters["network"]
    changed = {name: parameters[name] + x * linear[name] for name in WHOLE}
    changed |= {name: parameters[name].at[..., 0].add(x * linear[name]) for name in FIRST_CHANNEL}
    changed["network"] = network | {"bias": network["bias"] + x * linear["bias"]}
    return parameters | changed
