"""Each element's constant energy.

Labels of one composition fix only their sum, which leaves the energy of any other open.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from qmcmd.potential.models.basis import Basis
from qmcmd.potential.training.rows import ENERGY, Rows

# A free atom with all its electrons has about HYDROGEN x Z^POWER: to 10% from H to Ne.
HYDROGEN, POWER = -13.6, 2.4  # eV


def constants(basis: Basis, labels: Sequence[Rows]) -> np.ndarray:
    """Weights that hold only these: the least squares that lie nearest to a guess."""
    counts, guess, left = _guessed(basis, labels)
    weights = np.zeros(basis.size)
    weights[_own(basis)] = guess + np.linalg.lstsq(counts, left)[0]
    return weights


def with_unknown_constants(root: np.ndarray, basis: Basis, labels: Sequence[Rows]) -> np.ndarray:
    """The weights' `root`, widened where no label tells: any element may hold all that is left."""
    counts, _, left = _guessed(basis, labels)
    directions = scipy.linalg.null_space(counts.T @ counts)
    if not (left.size and directions.size):
        return root
    fewest = np.where(counts > 0, counts, np.inf).min(1)
    more = np.zeros((basis.size, directions.shape[1]))
    more[_own(basis)] = np.max(abs(left) / fewest) * directions
    return scipy.linalg.rq(np.hstack([root, more]), mode="economic")[0]


def _own(basis: Basis) -> slice:
    return slice(None, None, 1 + len(basis.functions))


def _guessed(basis: Basis, labels: Sequence[Rows]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The atoms of each element in each energy, the guess, and what it leaves of the energies.

    The guess is the free atoms, or zero where that is nearer, as with pseudopotentials.
    """
    counts = np.concatenate([rows.matrix[rows.kinds == ENERGY, _own(basis)] for rows in labels])
    energies = np.concatenate([rows.values[rows.kinds == ENERGY] for rows in labels])
    free = HYDROGEN * np.array(basis.elements) ** POWER
    guess = min(0 * free, free, key=lambda each: np.linalg.norm(energies - counts @ each))
    return counts, guess, energies - counts @ guess
