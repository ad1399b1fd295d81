"""The parameters of a cell's wave function that serve some of its elements.

Each element has rows of its own, and all share the network and the electrons' pair functions. So a
model of H and He holds one of either.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

# The axis that runs over the elements, after any rows that they share.
ELEMENT_AXES = {
    "scalars": 0,
    "vectors": 0,
    "odd_vectors": 0,
    "log_cusp_lengths": 0,
    "long_range": 1,
    "core_gates": 0,
    "core_exponents": 0,
    "augmentation": 0,
}


def restricted(parameters: Any, elements: Sequence[int], kept: Sequence[int]) -> Any:
    """Those of a model of `elements` that belong to the `kept` ones. Both are sorted."""
    is_kept = np.isin(elements, kept)

    def of(name: str, values: Any) -> Any:
        if isinstance(values, dict):
            return values if name == "network" else {n: of(n, x) for n, x in values.items()}
        if name == "bands":  # twice: the fade, then one or two sets of rows for the elements
            sets = (len(values) // 2 - 1) // len(is_kept)
            return values[np.tile([True, *np.tile(is_kept, sets)], 2)]
        if (axis := ELEMENT_AXES.get(name)) is None:
            return values
        shared = np.ones(values.shape[axis] - len(is_kept), bool)
        return values.compress(np.concatenate([shared, is_kept]), axis)

    return of("", parameters)
