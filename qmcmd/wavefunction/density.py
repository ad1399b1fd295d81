"""The change of a cell's parameters with its density: p = p_0 + dilution x trend.

It lets one model serve a wide range of rs. Only the parameters that act on Psi most directly have
a trend, and the network sees the density in its features.
"""

import jax.numpy as jnp
import numpy as np

from qmcmd.kernels.pairs import cell_volume
from qmcmd.kernels.types import Array, PyTree

MIDDLE_RS = 1.45
WHOLE = "long_range", "log_cusp_lengths"
FIRST_CHANNEL = "scalars", "vectors"


def dilution(cell: Array, electrons: int) -> Array:
    """From -1 to 1; about -0.5 at rs 1.1, and 0.5 at rs 1.9."""
    cubed = 3 * cell_volume(cell) / (4 * np.pi * electrons * MIDDLE_RS**3)
    return jnp.tanh(2 / 3 * jnp.log(cubed))


def no_trends(parameters: PyTree) -> PyTree:
    trends = {name: np.zeros_like(parameters[name]) for name in WHOLE}
    trends |= {name: np.zeros_like(parameters[name][..., 0]) for name in FIRST_CHANNEL}
    return trends | {"bias": np.zeros_like(parameters["network"]["bias"], float)}


def adapted(parameters: PyTree, cell: Array | None, electrons: int) -> PyTree:
    """The parameters at this density. Those of a molecule, or of release 0.1, have no trends."""
    if cell is None or "trends" not in parameters:
        return parameters
    x, trends, network = dilution(cell, electrons), parameters["trends"], parameters["network"]
    changed = {name: parameters[name] + x * trends[name] for name in WHOLE}
    changed |= {name: parameters[name].at[..., 0].add(x * trends[name]) for name in FIRST_CHANNEL}
    changed["network"] = network | {"bias": network["bias"] + x * trends["bias"]}
    return parameters | changed
