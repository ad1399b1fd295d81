"""Pair correlations and densities, binned and integrated by parts.

Inputs are configurations (S, N, 3) and their scores grad log pi (S, N, 3): 2 Re grad log Psi for
electrons, force / T for classical particles. Outputs have one row per configuration, so that the
caller can take the error over walkers or over time. Both forms are given at the centres of the
bins: the binned one averages over a bin, and the other is exact there.
"""

from typing import NamedTuple

import numpy as np

from qmcmd.core import lattice
from qmcmd.errors import InputError


class Profile(NamedTuple):
    binned: np.ndarray  # (S, bins)
    by_parts: np.ndarray  # (S, bins)

    def scaled(self, factor: float) -> "Profile":
        return Profile(self.binned * factor, self.by_parts * factor)


def centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def largest_radius(cell: np.ndarray) -> float:
    """Half the cell's smallest width, up to which the estimators hold."""
    return float(lattice.widths(lattice.reduction(cell) @ cell).min() / 2)


def check_radius(radius: float, cell: np.ndarray | None) -> None:
    if cell is not None and radius > largest_radius(cell) * (1 + 1e-9):
        raise InputError(
            f"A radius of {radius:.4g} is past half the cell's width, {largest_radius(cell):.4g}."
        )


def pair_profile(
    vectors: np.ndarray, scores: np.ndarray, edges: np.ndarray, cell: np.ndarray | None
) -> Profile:
    """sum over pairs of delta(s - r) / (4 pi s^2), for vectors and scores (S, pairs, 3):

    <delta(s - r)> = <theta(s - r) (2 / r + u . score)>
    """
    check_radius(edges[-1], cell)
    vectors = lattice.minimum_image(vectors, cell)
    lengths = np.linalg.norm(vectors, axis=-1)
    terms = (2 + np.sum(vectors * scores, axis=-1)) / lengths
    counts = np.array([np.histogram(row, edges)[0] for row in lengths])
    balls = np.concatenate([[0], centres(edges)])
    shells = [np.histogram(r, balls, weights=w)[0] for r, w in zip(lengths, terms, strict=True)]
    return Profile(
        counts / (4 * np.pi / 3 * np.diff(edges**3)),
        np.cumsum(shells, axis=1) / (4 * np.pi * centres(edges) ** 2),
    )


def pair_correlation(
    positions: np.ndarray,
    scores: np.ndarray,
    edges: np.ndarray,
    cell: np.ndarray | None = None,
    selected: np.ndarray | None = None,
) -> Profile:
    """g(r) of the pairs that the symmetric mask `selected` (N, N) marks; by default all.

    Uncorrelated particles give 1. Without a cell it is the density of one pair's separation.
    """
    count = positions.shape[1]
    i, j = np.nonzero(np.triu(np.ones((count, count)) if selected is None else selected, 1))
    profile = pair_profile(
        positions[:, i] - positions[:, j], (scores[:, i] - scores[:, j]) / 2, edges, cell
    )
    return profile.scaled((1 if cell is None else lattice.volume(cell)) / len(i))


def spin_pair_correlations(
    electrons: np.ndarray, scores: np.ndarray, up: int, edges: np.ndarray, cell: np.ndarray | None
) -> dict[str, Profile]:
    """g(r) of `parallel` and `antiparallel` spins, of those that have any pair."""
    is_up = np.arange(electrons.shape[1]) < up
    kinds = {"parallel": is_up[:, None] == is_up, "antiparallel": is_up[:, None] != is_up}
    return {
        name: pair_correlation(electrons, scores, edges, cell, mask)
        for name, mask in kinds.items()
        if np.triu(mask, 1).any()
    }


def radial_density(
    positions: np.ndarray,
    scores: np.ndarray,
    origins: np.ndarray,
    edges: np.ndarray,
    cell: np.ndarray | None = None,
) -> Profile:
    """The number density at a distance from a fixed origin, averaged over origins (M, 3)."""
    vectors = positions[:, :, None] - origins
    repeated = np.broadcast_to(scores[:, :, None], vectors.shape)
    shape = len(positions), -1, 3
    profile = pair_profile(vectors.reshape(shape), repeated.reshape(shape), edges, cell)
    return profile.scaled(1 / len(origins))


def electron_nucleus_correlation(
    electrons: np.ndarray,
    scores: np.ndarray,
    nuclei: np.ndarray,
    edges: np.ndarray,
    cell: np.ndarray,
) -> Profile:
    """The radial density about the nuclei over the mean density."""
    profile = radial_density(electrons, scores, nuclei, edges, cell)
    return profile.scaled(lattice.volume(cell) / electrons.shape[1])


def thermal_pair_correlation(
    positions: np.ndarray,
    forces: np.ndarray,
    temperature: float,
    edges: np.ndarray,
    cell: np.ndarray | None = None,
) -> Profile:
    """g(r) of a constant-temperature trajectory, with the temperature as an energy.

    It is linear in the forces, so their noise adds no bias.
    """
    return pair_correlation(positions, forces / temperature, edges, cell)
