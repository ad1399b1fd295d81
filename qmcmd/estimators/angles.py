"""The joint distribution of a bond length and a bond angle.

    C(s, t) = < sum over distinct i, j, k of delta(s - r_ij) delta(t - cos_jik) [r_ik < reach] >

Two fields remove the delta functions. With x and y from i to j and to k, and c their cosine:

    A = x on particle j                            L[A] = 3 + x . score_j
    B = |y| (x / |x| - c y / |y|) / (1 - c) on k   L[B] = 1 + B . score_k

They raise r_ij at rate r_ij and c at rate 1 + c, so no flux is lost at r_ij = 0 or c = -1. Both
keep r_ik fixed, so the limit on the third particle needs no smoothing.
"""

import itertools
from typing import NamedTuple

import numpy as np

from qmcmd.core.lattice import minimum_image
from qmcmd.estimators.structure import centres, check_radius


class BondAngle(NamedTuple):
    """Each (S, length bins, cosine bins), at the centres of the bins."""

    binned: np.ndarray
    mixed: np.ndarray  # the length by parts, the angle binned; light tails at nodes
    by_parts: np.ndarray | None  # needs Hessians


def bond_angle_distribution(
    positions: np.ndarray,
    scores: np.ndarray,
    length_edges: np.ndarray,
    cosine_edges: np.ndarray,
    cell: np.ndarray | None = None,
    reach: float = np.inf,
    hessians: np.ndarray | None = None,
) -> BondAngle:
    """For configurations and scores (S, N, 3), and Hessians of log pi (S, N, 3, N, 3)."""
    check_radius(max(length_edges[-1], reach), cell)
    i, j, k = np.array(list(itertools.permutations(range(positions.shape[1]), 3))).T
    s, t = centres(length_edges), centres(cosine_edges)
    balls, cones = np.concatenate([[0], s]), np.concatenate([[-1], t])
    binned, mixed, by_parts = [], [], []
    for index, (points, score) in enumerate(zip(positions, scores, strict=True)):
        vectors = minimum_image(points - points[:, None], cell)
        lengths = np.linalg.norm(vectors, axis=-1)
        near = (lengths[i, j] < length_edges[-1]) & (lengths[i, k] < reach)
        a, b, c = i[near], j[near], k[near]
        x, y, bond, arm = vectors[a, b], vectors[a, c], lengths[a, b], lengths[a, c]
        cosine = np.sum(x * y, axis=-1) / (bond * arm)
        stretch = 3 + np.sum(x * score[b], axis=-1)
        binned.append(np.histogram2d(bond, cosine, [length_edges, cosine_edges])[0])
        mixed.append(np.histogram2d(bond, cosine, [balls, cosine_edges], weights=stretch)[0])
        if hessians is not None:
            turn = (x * (arm / bond)[:, None] - cosine[:, None] * y) / (1 - cosine)[:, None]
            both = stretch * (1 + np.sum(turn * score[c], axis=-1))
            both += np.einsum("ta,tab,tb->t", turn, hessians[index][c, :, b], x)
            by_parts.append(np.histogram2d(bond, cosine, [balls, cones], weights=both)[0])
    return BondAngle(
        np.array(binned) / np.outer(np.diff(length_edges), np.diff(cosine_edges)),
        np.cumsum(mixed, axis=1) / np.outer(s, np.diff(cosine_edges)),
        np.cumsum(by_parts, axis=1).cumsum(2) / np.outer(s, 1 + t) if by_parts else None,
    )
