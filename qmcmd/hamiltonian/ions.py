"""What a nucleus is to each part of the calculation."""

from typing import NamedTuple

import numpy as np


class Ion(NamedTuple):
    """With all electrons the three are equal. A pseudopotential sets them apart."""

    element: int  # picks the parameters and basis functions
    charge: int  # in the Coulomb energy
    cusp: float  # -d log Psi / dr at the nucleus

    @property
    def has_core(self) -> bool:
        """Whether two of its electrons sit in a 1s shell."""
        return self.charge == self.element > 2

    @property
    def valence(self) -> int:
        return self.charge - 2 * self.has_core


Ions = tuple[Ion, ...]


def species(ions: Ions) -> tuple[list[Ion], np.ndarray]:
    """The distinct ions, lightest first, and which nuclei belong to each, as (species, M)."""
    distinct = sorted(set(ions))
    return distinct, np.array([[ion == kind for ion in ions] for kind in distinct])
