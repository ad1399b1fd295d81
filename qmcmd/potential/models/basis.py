"""The basis of the atomic cluster expansion (Drautz, Phys. Rev. B 99, 014104).

An atom's moments are  A[l, m, c] = sum_j R_c(r_j) Y_lm(direction of j), where the channel c names
a radial function, the neighbour's element, and whether the pair's bond order multiplies it. A basis
function B is an invariant product of one to four moments, and the atom's energy is linear in them.
"""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qmcmd.potential.models.harmonics import coupling

Factor = tuple[int, int]  # l, and the channel: 2 (radial index x elements + element) + is weighted
Function = tuple[Factor, ...]
PAIR_FUNCTIONS, OTHER_FUNCTIONS, HIGHEST_ORDER = 10, 6, 4
ANGULAR_DEGREES = 0.0, 0.75, 1.5, 3.5  # by l; the last doubles the time of a step
ORDER_COST = {2: 0.0, 3: 1.5, 4: 3.5}  # in degrees, when functions are chosen


class Derivatives(NamedTuple):
    """Of the functions of one order:  d B_t / d A_a = sum_q matrix[t, a, q] prod A[rests[q]]."""

    matrix: sparse.coo_array  # (functions, a, q); `a` covers the first of the basis's moments
    rests: np.ndarray  # (q, order - 1)


@dataclasses.dataclass(frozen=True)
class Basis:
    """Hashable, for the kernels. Each element has weights for a constant and each function."""

    elements: tuple[int, ...]
    cutoff: float  # Å
    functions: tuple[Function, ...]

    @classmethod
    def of(cls, elements: tuple[int, ...], cutoff: float, size: int) -> "Basis":
        """With all pair functions, and the smoothest others, up to `size` in all."""
        kinds = len(elements)
        channels = range(2 * PAIR_FUNCTIONS * kinds)
        pairs = [((0, c),) for c in channels if c % 2 == 0 or c < 2 * OTHER_FUNCTIONS * kinds]
        wanted = max(size // kinds - len(pairs), 0)
        for limit in itertools.count(4):
            others = [
                function
                for order, cost in ORDER_COST.items()
                for function in _products(order, limit - cost, kinds)
                if coupling(tuple(ell for ell, _ in function)).any()
            ]
            if len(others) >= wanted:
                break
        others.sort(key=lambda function: degree(function, kinds) + ORDER_COST[len(function)])
        return cls(elements, cutoff, (*pairs, *others[:wanted]))

    def __hash__(self) -> int:
        return hash((self.elements, self.cutoff, len(self.functions)))

    @property
    def size(self) -> int:
        return len(self.elements) * (1 + len(self.functions))

    @functools.cached_property
    def channels(self) -> list[int]:
        """Those in use."""
        return sorted({channel for function in self.functions for _, channel in function})

    @functools.cached_property
    def moments(self) -> np.ndarray:
        """Harmonic and place in `channels` (2, A). The ones that high orders use come first."""
        factors = itertools.chain(*sorted(self.functions, key=len, reverse=True))
        used = dict.fromkeys((ell**2 + m, c) for ell, c in factors for m in range(2 * ell + 1))
        return np.array([(harmonic, self.channels.index(c)) for harmonic, c in used]).T

    @functools.cached_property
    def derivatives(self) -> list[Derivatives]:
        """By order. They give the functions too, since A . dB / dA = order x B."""
        places = {(y, self.channels[c]): a for a, (y, c) in enumerate(self.moments.T.tolist())}
        entries, rests = defaultdict(list), defaultdict[int, dict[tuple[int, ...], int]](dict)
        for t, function in enumerate(self.functions):
            tensor, known = coupling(tuple(ell for ell, _ in function)), rests[len(function)]
            for ms in np.argwhere(tensor).tolist():
                factors = zip(function, ms, strict=True)
                used = sorted(places[ell**2 + m, c] for (ell, c), m in factors)
                for k, a in enumerate(used):
                    q = known.setdefault((*used[:k], *used[k + 1 :]), len(known))
                    entries[len(function)].append((tensor[*ms], t, a, q))
        found = []
        for order in sorted(entries):
            values, *indices = map(np.array, zip(*entries[order], strict=True))
            shape = len(self.functions), indices[1].max() + 1, len(rests[order])
            matrix = sparse.coo_array((values, tuple(indices)), shape)
            found.append(Derivatives(matrix, np.array(list(rests[order]), int)))
        return found


def degree(function: Function, kinds: int) -> float:
    """How fast a function varies."""
    return sum(1 + channel // (2 * kinds) + ANGULAR_DEGREES[ell] for ell, channel in function)


def _products(order: int, limit: float, kinds: int, first: Factor = (0, 0)) -> Iterator[Function]:
    """Sorted tuples of `order` factors, from `first` on, whose degree is within the limit."""
    if not order:
        yield ()
        return
    for factor in itertools.product(
        range(len(ANGULAR_DEGREES)), range(2 * OTHER_FUNCTIONS * kinds)
    ):
        left = limit - degree((factor,), kinds)
        if factor >= first and left >= order - 1:
            yield from ((factor, *rest) for rest in _products(order - 1, left, kinds, factor))
