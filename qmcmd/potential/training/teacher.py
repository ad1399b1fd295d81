"""The teacher: a fit to the labels that is more exact than a potential, and too slow for dynamics.

    E = (a + b x) E_bands + sum_t (c_t + d_t x) term_t + polynomial(x),   x = log(spacing / usual)

The wave function's bands hold the electrons' multiple scattering, so a few smooth terms do for the
rest: the expansion's, and those of `long_range.py`. Few noisy labels can fix so few numbers.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from ase import Atoms

from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import ISOTROPIC
from qmcmd.io.frame import Frame
from qmcmd.potential.domain import Domain, density
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.training import long_range, regression
from qmcmd.potential.training.design import design
from qmcmd.potential.training.prior import Prior
from qmcmd.potential.training.rows import Rows
from qmcmd.potential.training.validation import left_out, prior_errors, validate

Design = tuple[np.ndarray, np.ndarray]  # from `design`
POWERS = 4  # of x
WIDE = 100.0  # eV, of the polynomial's weights


class Bands(Protocol):
    """See `qmc/engine/band_forces.py`."""

    def waves(self, atoms: Atoms) -> float:
        """The size of the eigenproblem."""

    def row(self, atoms: Atoms, span: float) -> np.ndarray:
        """As in `models/energy.py`, on a grid of at least `span` twists times electrons."""


class Teacher:
    def __init__(
        self,
        basis: Basis,
        labels: Sequence[Frame],
        designs: Sequence[Design],
        bands: Sequence[np.ndarray],
    ) -> None:
        """With each label's `designs` and row of its `bands`."""
        structures = [label.bare_atoms() for label in labels]
        self._basis, self._density = basis, np.median(list(map(density, structures)))
        plain = [Rows.of_design(x, *y) for x, y in zip(labels, designs, strict=True)]
        force, factors = regression.usual_force(plain), regression.size_factors(plain)
        rows = []
        for index, (terms, core) in enumerate(designs):
            columns = self._columns(structures[index], terms, bands[index])
            size_error = factors[index] * columns[:, : self._plain_size]
            rows.append(Rows.of_design(labels[index], np.hstack([columns, size_error]), core))
        self._size = columns.shape[1]

        # The prior lies about the bands as they are, and the mean energy that they leave.
        centre = np.zeros(self._size + self._plain_size)
        centre[self._plain_size - 1] = 1
        left = [
            own._replace(values=r.values - r.matrix @ centre)
            for own, r in zip(plain, rows, strict=True)
        ]
        centre[: basis.size] = regression.constants(basis, left)
        rows = [each._replace(values=each.values - each.matrix @ centre) for each in rows]
        rows = regression.with_error_scale(rows, force, Domain.of([each.place for each in rows]))
        self._found = regression.solve(
            rows, self._prior(force), prior_errors(0.1 * force, force), force
        )
        self._weights = (centre + self._found.weights)[: self._size]
        self.validation = validate(*self._found[:4], None)

    @property
    def _plain_size(self) -> int:
        """Of the expansion, the long-range terms and the bands."""
        kinds = len(self._basis.elements)
        return self._basis.size + len(long_range.WIDTHS) * kinds * (kinds + 1) // 2 + 1

    def _prior(self, force: float) -> Prior:
        """In the order of `_columns`, and then that of the size error."""
        plain, kinds = self._plain_size, len(self._basis.elements)
        prior = Prior.of(self._basis, force / 2).with_more(plain - self._basis.size - 1, 9.0, 1.0)
        prior = prior.with_more(1, 0.3).with_copy(plain, 0.5).with_more(POWERS * kinds, WIDE)
        return prior.with_copy(plain, regression.SIZE_ERROR)

    def _columns(self, atoms: Atoms, terms: np.ndarray, bands: np.ndarray) -> np.ndarray:
        x = np.log(self._density / density(atoms)) / 3

        def times_x(columns: np.ndarray) -> np.ndarray:
            product = x * columns
            product[-6:] += np.outer(ISOTROPIC / 3, columns[0])
            return product

        plain = np.column_stack([terms, long_range.pair_terms(atoms, self._basis.elements), bands])
        powers = [terms[:, :: 1 + len(self._basis.functions)]]  # each element's atoms
        while len(powers) <= POWERS:
            powers.append(times_x(powers[-1]))
        return np.hstack([plain, times_x(plain), *powers[1:]])

    def label(self, atoms: Atoms, bands: np.ndarray) -> Frame:
        """As of the largest cell among the labels."""
        terms, core = design(self._basis, atoms)
        row = self._columns(atoms, terms, bands) @ self._weights + core
        values = {"energy": row[0], "forces": row[1:-6].reshape(-1, 3)}
        values["stress"] = row[-6:] / atoms.get_volume()
        return Frame.of(atoms, estimates={n: Estimate(v, 0 * v) for n, v in values.items()})

    def corrections(self) -> list[np.ndarray]:
        """To add to each label's `Rows`, before they test a network that learned from this.

        They take out the label's size error, and what the teacher has learned from that label.
        """
        labels, weights, *rest = self._found[:4]
        found = []
        for rows in labels:
            learned = left_out(rows, weights, *rest) - (rows.values - rows.matrix @ weights)
            found.append(learned - rows.matrix[:, self._size :] @ weights[self._size :])
        return found
