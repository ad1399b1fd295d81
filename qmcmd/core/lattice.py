"""Lattice geometry on the host. Rows of a cell are lattice vectors, in bohr."""

import itertools
from collections.abc import Iterable

import numpy as np

Triple = tuple[int, int, int]
NEARBY = np.array(list(itertools.product((0, -1, 1), repeat=3)))
# Symmetric unit strains in Voigt order: xx, yy, zz, yz, xz, xy.
VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
UNIT_STRAINS = np.array(
    [(np.outer(*np.eye(3)[[a, b]]) + np.outer(*np.eye(3)[[b, a]])) / 2 for a, b in VOIGT]
)
ISOTROPIC = np.array([1.0, 1, 1, 0, 0, 0])
DILATION = np.outer(ISOTROPIC, ISOTROPIC) / 3  # takes the shear out of a Voigt vector


def volume(cell: np.ndarray) -> float:
    return float(abs(np.linalg.det(cell)))


def reciprocal(cell: np.ndarray) -> np.ndarray:
    """Rows b_j with a_i . b_j = 2 pi delta_ij."""
    return 2 * np.pi * np.linalg.inv(cell).T


def widths(cell: np.ndarray) -> np.ndarray:
    """Distances (3,) between opposite faces."""
    return 2 * np.pi / np.linalg.norm(reciprocal(cell), axis=1)


def wigner_seitz_radius(cell: np.ndarray, electrons: int) -> float:
    return float((3 * volume(cell) / (4 * np.pi * electrons)) ** (1 / 3))


def reduction(cell: np.ndarray) -> np.ndarray:
    """The integer matrix U for which U @ cell is the lattice's shortest (Minkowski) basis."""
    transform = np.eye(3)
    shortened = True
    while shortened:
        shortened = False
        for row in range(3):
            others = np.delete(transform, row, axis=0)
            nearest = np.linalg.lstsq((others @ cell).T, transform[row] @ cell)[0].round()
            pairwise = np.diag(others @ cell @ (transform[row] @ cell))
            pairwise = (pairwise / np.sum((others @ cell) ** 2, axis=1)).round()
            steps = np.vstack([np.zeros(2), nearest + NEARBY[:9, 1:], pairwise])
            candidates = transform[row] - steps @ others
            lengths = np.linalg.norm(candidates @ cell, axis=1)
            if lengths.min() < lengths[0] * (1 - 1e-9):
                transform[row] = candidates[lengths.argmin()]
                shortened = True
    return transform


def smallest_supercell(cell: np.ndarray, length: float) -> np.ndarray:
    """The integer matrix U of least volume for which U @ cell has no vector up to that `length`.

    Among several, it is the one whose shortest vector is longest.
    """
    short, count = np.reshape(half_sphere(reciprocal(cell), length), (-1, 3)), 0
    found = [] if len(short) else [np.eye(3)]
    while not found:
        count += 1
        # Each supercell has one Hermite normal form.
        for a, c in itertools.product(range(1, count + 1), repeat=2):
            f, rest = divmod(count, a * c)
            for b, d, e in itertools.product(range(c), range(f), range(f * (not rest))):
                matrix = np.array([[a, b, d], [0, c, e], [0, 0, f]])
                indices = short @ np.linalg.inv(matrix)
                if np.abs(indices - indices.round()).max(1).min() > 1e-9:
                    found.append(reduction(matrix @ cell) @ matrix)
    return max(found, key=lambda each: np.linalg.norm(each @ cell, axis=1).min().round(6))


def minimum_image(vectors: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """The shortest lattice translate of each vector (..., 3), in any cell."""
    if cell is None:
        return vectors
    cell = reduction(cell) @ cell
    wrapped = vectors - np.round(vectors @ np.linalg.inv(cell)) @ cell
    shifts = NEARBY @ cell
    excess = 2 * wrapped @ shifts.T + np.sum(shifts**2, axis=1)
    return wrapped + shifts[excess.argmin(axis=-1)]


def wrap(positions: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """Positions (..., 3) moved by lattice vectors into the cell."""
    if cell is None:
        return positions
    xp = positions.__array_namespace__()  # kernels call this too
    return positions - xp.floor(positions @ xp.linalg.inv(cell)) @ cell


def image_counts(cell: np.ndarray, radius: float) -> Triple:
    """How many images along each axis hold every neighbour within `radius`."""
    a, b, c = np.ceil(2 * radius / widths(cell) - 1e-9).astype(int).tolist()
    return a, b, c


def half_sphere(cell: np.ndarray, radius: float) -> tuple[Triple, ...]:
    """Miller indices of one of each pair +-G with 0 < |G| <= radius, shortest first."""
    limits = np.floor(radius * np.linalg.norm(cell, axis=1) / (2 * np.pi) + 1e-9).astype(int)
    axes = [np.arange(-limit, limit + 1) for limit in limits]
    box = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    half = box[len(box) // 2 + 1 :]
    lengths = np.linalg.norm(half @ reciprocal(cell), axis=1).round(9)
    order = np.argsort(lengths, kind="stable")
    return tuple((a, b, c) for a, b, c in half[order][lengths[order] <= radius].tolist())


def monkhorst_pack(grid: Triple) -> np.ndarray:
    """Evenly spaced fractions (n, 3), centred on zero."""
    axes = [(2 * np.arange(count) + 1 - count) / (2 * count) for count in grid]
    return np.array(list(itertools.product(*axes)))


def union(sets: Iterable[tuple[Triple, ...]]) -> tuple[Triple, ...]:
    """The Miller indices that any of the sets holds."""
    return tuple(dict.fromkeys(itertools.chain(*sets)))
