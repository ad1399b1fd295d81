"""A fit to the labels that is more exact than the potential, and too slow for dynamics.

    E = (a + b x) E_bands + sum_t (c_t + d_t x) term_t + atoms x polynomial(x),  x = log(rs / 1.45)

The bands hold the electrons' multiple scattering, so a few smooth terms do for the rest: those of
a potential, and those of `long_range`.
"""

import long_range
import numpy as np
from ase.units import Bohr
from band_energy import band_row

from qmcmd.core.lattice import ISOTROPIC
from qmcmd.potential.models.basis import Basis, degree
from qmcmd.potential.training.design import design
from qmcmd.potential.training.regression import SMALL_CELL, Normal
from qmcmd.potential.training.rows import Rows

BASIS, LARGEST_CELL, POWERS = Basis.of((1,), 2.5, 100), 64, 5
LABELS_SPAN = 3000  # see `band_energy.SPAN`
MODEL_ERROR = np.array([0.04, 0.15, 0.1, 0.1])  # see `qmcmd.potential.model.Misfit`


def term_widths(basis, by_order, by_degree):
    return np.exp([by_order[len(t) - 1] - by_degree * degree(t, 1) for t in basis.functions])


# The prior's widths, in the order of `teacher_design`. They are those of the highest evidence.
TERMS = np.r_[term_widths(BASIS, (-0.2, -1, -4, -6), 0.57), np.full_like(long_range.WIDTHS, 9)]
WIDTHS = np.r_[1, 100, TERMS, 1, 100, 1.6 * TERMS, [100] * (POWERS - 1), 0.01, 0.1, TERMS / 18]


def teacher_design(atoms, bands):
    """As `design`. The last columns are the size error, which falls as 1 / atoms."""
    terms, core = design(BASIS, atoms)
    plain = np.column_stack([bands, terms, long_range.pair_terms(atoms)])
    x = np.log(np.cbrt(3 * atoms.get_volume() / len(atoms) / 4 / np.pi) / Bohr / 1.45)

    def times_x(columns):
        product = x * columns
        product[-6:] += np.multiply.outer(ISOTROPIC / 3, columns[0])
        return product

    powers = [times_x(terms[:, 0])]
    while len(powers) < POWERS:
        powers.append(times_x(powers[-1]))
    size_error = SMALL_CELL * (1 / len(atoms) - 1 / LARGEST_CELL) * plain
    return np.column_stack([plain, times_x(plain), *powers[1:], size_error]), core


class Teacher:
    def __init__(self, labels):
        designs = [
            teacher_design(atoms, band_row(atoms, LABELS_SPAN))
            for atoms in (label.to_atoms() for label in labels)
        ]
        self._rows = [Rows.of_design(x, *y) for x, y in zip(labels, designs, strict=True)]
        self._weights = Normal.of(self._rows, MODEL_ERROR).posterior(np.diag(WIDTHS))[0]

    def targets(self, atoms):
        """The row of a frame that has its `bands`, less the core's."""
        return teacher_design(atoms, atoms.info["bands"])[0] @ self._weights

    def size_errors(self):
        """Of each label's rows."""
        last = slice(-2 - len(TERMS), None)
        return [rows.matrix[:, last] @ self._weights[last] for rows in self._rows]
