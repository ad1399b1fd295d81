"""Named parameters as one flat vector, which is what the optimiser and the kernels take."""

import math
from dataclasses import dataclass

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from qmcmd.core.kernels.types import AnyArray, PyTree


@dataclass(frozen=True)
class Layout:
    entries: tuple[tuple[str, tuple[int, ...]], ...]  # path and shape, in the vector's order

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves = flatten_dict(tree, sep="/")
        return cls(tuple((path, np.shape(leaves[path])) for path in sorted(leaves)))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.entries)

    def pack(self, tree: PyTree) -> np.ndarray:
        leaves = flatten_dict(tree, sep="/")
        return np.concatenate([np.ravel(leaves[path]) for path, _ in self.entries], dtype=float)

    def unpack(self, vector: AnyArray) -> PyTree:
        leaves = {path: vector[self.span(path)].reshape(shape) for path, shape in self.entries}
        return unflatten_dict(leaves, sep="/")

    def span(self, path: str) -> slice:
        start = 0
        for name, shape in self.entries:
            if name == path:
                return slice(start, start + math.prod(shape))
            start += math.prod(shape)
        raise KeyError(path)
