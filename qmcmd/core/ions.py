"""What a nucleus is to each part of the calculation."""

from typing import NamedTuple

import numpy as np

from qmcmd.core.pseudopotentials import Pseudopotential


class Ion(NamedTuple):
    """With all electrons the first three are equal. A pseudopotential sets them apart."""

    element: int  # picks the parameters and basis functions
    charge: int  # in the Coulomb energy
    cusp: float  # -d log Psi / dr at the nucleus
    potential: Pseudopotential | None = None

    @classmethod
    def of(cls, element: int, potential: Pseudopotential | None) -> "Ion":
        if potential is None:
            return cls(element, element, element)
        charge = element - potential.core
        return cls(element, charge, round(charge - potential.cancelled_charge, 6), potential)

    @property
    def tightness(self) -> int:
        """In 1 / bohr: how fast Psi changes at the nucleus, beyond what the orbitals hold."""
        return 1 if self.potential else self.element

    @property
    def has_core(self) -> bool:
        """Whether two of its electrons sit in a 1s shell."""
        return self.potential is None and self.charge == self.element > 2

    @property
    def valence(self) -> int:
        return self.charge - 2 * self.has_core


Ions = tuple[Ion, ...]


def species(ions: Ions) -> tuple[list[Ion], np.ndarray]:
    """The distinct ions, lightest first, and which nuclei belong to each, as (species, M)."""
    distinct = sorted(set(ions))
    return distinct, np.array([[ion == kind for ion in ions] for kind in distinct])
