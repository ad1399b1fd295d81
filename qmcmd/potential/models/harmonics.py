"""Real spherical harmonics, and the tensors that make invariants of their products."""

import functools
import math
from typing import Any

import numpy as np
from scipy.integrate import lebedev_rule


def harmonics(directions: Any, highest: int) -> list[Any]:
    """The (highest + 1)^2 functions of unit vectors (3, ...), by l, each of mean square 1."""
    x, y, z = directions
    found = {}
    cosine, sine = 1 + 0 * x, 0 * x  # of (x + i y)^m
    for m in range(highest + 1):
        below, legendre = 0.0, float(math.prod(range(1, 2 * m, 2)))
        for ell in range(m, highest + 1):
            norm = math.sqrt((2 * ell + 1) * (2 - (m == 0)) / math.perm(ell + m, 2 * m))
            found[ell, -m], found[ell, m] = norm * legendre * sine, norm * legendre * cosine
            above = ((2 * ell + 1) * z * legendre - (ell + m) * below) / (ell - m + 1)
            below, legendre = legendre, above
        cosine, sine = x * cosine - y * sine, x * sine + y * cosine
    return [found[key] for key in sorted(found)]


@functools.cache
def coupling(momenta: tuple[int, ...]) -> np.ndarray:
    """The mean over the sphere of a product of harmonics, (2 l1 + 1, 2 l2 + 1, ...), of norm 1.

    It is zero where the angular momenta have no invariant.
    """
    points, weights = lebedev_rule(max(sum(momenta) | 1, 3))
    values = np.array(harmonics(points, max(momenta)))
    product = weights / weights.sum()
    for ell in momenta:
        product = product[..., None, :] * values[ell**2 : (ell + 1) ** 2]
    tensor = product.sum(-1).round(13)
    return tensor / (np.linalg.norm(tensor) or 1)
