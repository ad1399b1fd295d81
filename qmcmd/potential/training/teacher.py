"""The teacher: a fit to the labels that is more exact than a potential, and too slow for dynamics.

    E = (a + b x) E_bands + sum_t (c_t + d_t x) term_t + polynomial(x),   x = log(spacing / usual)

The wave function's bands hold the electrons' multiple scattering, so a few smooth terms do for the
rest: the expansion's, and those of `long_range.py`. Few noisy labels can fix so few numbers.

No label tells the waves that are longer than its cell, and there the bands would let a liquid
collapse. Nor do labels of one density tell the bulk modulus. So a few further terms, the
`extension`, make the teacher agree in those with a potential of short range.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from ase import Atoms

from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import ISOTROPIC
from qmcmd.io.frame import Frame
from qmcmd.potential.domain import Domain, density
from qmcmd.potential.model import Potential
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.training import long_range, regression
from qmcmd.potential.training.constants import constants
from qmcmd.potential.training.design import design
from qmcmd.potential.training.prior import Prior
from qmcmd.potential.training.rows import Rows
from qmcmd.potential.training.validation import left_out, prior_errors, validate

Design = tuple[np.ndarray, np.ndarray]  # from `design`
POWERS = 4  # of x
WIDE = 100.0  # eV, of the polynomial's weights
BEYOND = 0.95  # of the labels' least wave number, below which a wave is not known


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
        centre[: basis.size] = constants(basis, left)
        rows = [each._replace(values=each.values - each.matrix @ centre) for each in rows]
        rows = regression.with_error_scale(rows, force, Domain.of([each.place for each in rows]))
        self._found = regression.solve(
            rows, self._prior(force), prior_errors(0.1 * force, force), force
        )
        self._weights = (centre + self._found.weights)[: self._size]
        self.validation = validate(*self._found[:4], None)
        self._end = BEYOND * min(map(long_range.longest_wave, structures))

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

    def _times_x(self, atoms: Atoms, columns: np.ndarray) -> np.ndarray:
        product = np.log(self._density / density(atoms)) / 3 * columns
        product[-6:] += np.outer(ISOTROPIC / 3, columns[0])
        return product

    def _columns(self, atoms: Atoms, terms: np.ndarray, bands: np.ndarray) -> np.ndarray:
        plain = np.column_stack([terms, long_range.pair_terms(atoms, self._basis.elements), bands])
        powers = [terms[:, :: 1 + len(self._basis.functions)]]  # each element's atoms
        while len(powers) <= POWERS:
            powers.append(self._times_x(atoms, powers[-1]))
        return np.hstack([plain, self._times_x(atoms, plain), *powers[1:]])

    def label(self, atoms: Atoms, bands: np.ndarray) -> Frame:
        """As of the largest cell among the labels."""
        terms, core = design(self._basis, atoms)
        return _frame(atoms, self._columns(atoms, terms, bands) @ self._weights + core)

    def extension(self, frames: Sequence[Frame], local: Potential) -> np.ndarray:
        """Its weights, fitted to the forces and stress that the `local` potential gives these."""
        matrices, values, error = [], [], local.model_error
        for frame in frames:
            atoms = frame.bare_atoms()
            widths = np.repeat([error.forces, error.shear * len(atoms) ** 0.5], [3 * len(atoms), 6])
            wanted = local.row(local.neighbourhood(atoms), single=True)
            matrices.append(self._further_columns(atoms)[1:] / widths[:, None])
            values.append((wanted - _row(frame))[1:] / widths)
        prior = np.eye(matrices[0].shape[1]) / WIDE
        return np.linalg.lstsq(np.vstack([*matrices, prior]), np.r_[*values, 0 * prior[0]])[0]

    def extended(self, frame: Frame, extension: np.ndarray) -> Frame:
        atoms = frame.bare_atoms()
        return _frame(atoms, _row(frame) + self._further_columns(atoms) @ extension)

    def _further_columns(self, atoms: Atoms) -> np.ndarray:
        waves = long_range.longer_terms(atoms, self._basis.elements, self._end)
        constant = len(atoms) * np.eye(len(waves), 1)
        return np.hstack(
            [waves, self._times_x(atoms, np.c_[waves, self._times_x(atoms, constant)])]
        )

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


def _frame(atoms: Atoms, row: np.ndarray) -> Frame:
    values = {"energy": row[0], "forces": row[1:-6].reshape(-1, 3)}
    values["stress"] = row[-6:] / atoms.get_volume()
    return Frame.of(atoms, estimates={n: Estimate(v, 0 * v) for n, v in values.items()})


def _row(frame: Frame) -> np.ndarray:
    energy, forces, stress = (frame.results[name] for name in ("energy", "forces", "stress"))
    return np.r_[energy, np.ravel(forces), stress * frame.bare_atoms().get_volume()]
