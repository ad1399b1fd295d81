"""Orbitals of a cell with pseudopotentials: smooth bands, with the cores' shape added at each atom.

The one-body Hamiltonian gains two s and two p projectors for each atom; see `soft_atom`. The same
projections <p|band> are further rows of the bands' coefficients, and multiply functions A(r) Y_lm
about the atom. So the cores follow the nuclei through the bands' response.
"""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np

from qmcmd.core.ions import Ion, Ions, species
from qmcmd.core.kernels.arrays import product
from qmcmd.core.kernels.pairs import cell_volume, pairs
from qmcmd.core.kernels.radial import envelope
from qmcmd.core.kernels.types import Array, Geometry, PyTree
from qmcmd.core.kernels.waves import RealBasis
from qmcmd.qmc.wavefunction.determinants import Block
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals
from qmcmd.qmc.wavefunction.orbitals.plane_wave_basis import atomic_wave

from .soft_atom import FUNCTIONS, SoftAtom, projector_norms, soft_atom

ORDERS = np.array([0, 1, 1, 1])  # l of s, x, y and z
PAIRED = np.array([[[0, 2], [2, 1]], [[3, 5], [5, 4]]])  # where a row of fits has each l's h (2, 2)
FIT_UNIT = 3.0  # Ha, of h


@dataclass(frozen=True)
class AugmentedOrbitals(BlochOrbitals):
    """Projections and their functions are ordered by element, then (4, 2, atoms)."""

    def _soft(self, ion: Ion) -> SoftAtom:
        return soft_atom(ion, self.cutoff * atomic_wave(self.ions))

    @property
    def fit_rows(self) -> int:
        return super().fit_rows + len(set(self.ions))

    @property
    def core_reach(self) -> float:
        return self._soft(self.ions[0]).reach

    def initial_parameters(self) -> PyTree:
        radial = np.zeros((len(set(self.ions)), 2, 2, FUNCTIONS))
        return {"bands": super().initial_parameters()["bands"], "augmentation": radial}

    def _atomic_potentials(self, screened: Array, squares: Array) -> Array:
        atoms = map(self._soft, species(self.ions)[0])
        return jnp.stack([a.heights @ jnp.exp(-a.rates[:, None] * squares) for a in atoms])

    def _projectors(self, geometry: Geometry, spin: Array | int, dtype: np.dtype) -> list[Array]:
        """For each element (B, 4, 2, atoms), whose adjoint takes a band to its projections."""
        k, found = self.bloch_waves(geometry, spin), []
        for ion, members in zip(*species(self.ions), strict=True):
            at_nuclei = self.smooth_basis(geometry, geometry.nuclei[members]).T.astype(dtype)
            scaled = k * self._soft(ion).width
            t = jnp.sum(scaled**2, axis=0)
            columns = []
            for order, angular in zip(ORDERS, [1, *scaled], strict=True):
                for shape in 1, (t - order - 1.5) / (order + 1.5) ** 0.5:
                    values = angular * shape * jnp.exp(-t / 2)
                    column = RealBasis.scale(values, at_nuclei, even=False) * (-1j if order else 1)
                    columns.append(column if self.twisted else column.real)
            found.append(jnp.stack(columns, 1).reshape(len(at_nuclei), 4, 2, -1))
        return found

    def _potential(
        self, fits: Array, geometry: Geometry, spin: Array | int, dtype: np.dtype
    ) -> Array:
        total, kinds = super()._potential(fits, geometry, spin, dtype), species(self.ions)[0]
        each = zip(kinds, fits[-len(kinds) :], self._projectors(geometry, spin, dtype), strict=True)
        for ion, fit, projectors in each:
            atom = self._soft(ion)
            strengths = (FIT_UNIT * fit[PAIRED]).at[:, 0, 0].add(atom.strengths)
            scale = 8 * np.pi * np.array([1, 3]) / projector_norms(atom.width)
            h = (strengths * scale[:, None, None] / cell_volume(geometry.cell))[ORDERS]
            weighted = jnp.einsum("bmia,mij->bmja", projectors, h.astype(dtype))
            left, right = (x.reshape(len(x), -1) for x in (weighted, projectors))
            total += product(left, right.conj().T)
        return total

    def completed(self, bands: Array, geometry: Geometry, spin: int) -> Array:
        projectors = self._projectors(geometry, spin, bands.real.dtype)
        rows = [product(each.reshape(len(each), -1).conj().T, bands) for each in projectors]
        return jnp.vstack([bands, *rows])

    def _block(
        self,
        parameters: PyTree,
        bands: Array,
        geometry: Geometry,
        reach: Array | None,
        spin: int,
        rows: slice,
    ) -> Block:
        def at_atoms(positions: Array) -> list[Array]:
            cores = partial(self._core_functions, geometry, spin, positions)
            elements = map(cores, *species(self.ions), parameters["augmentation"])
            return [each for part in zip(*elements, strict=True) for each in part]

        return self._joined(rows, geometry, at_atoms, bands)

    def _core_functions(
        self,
        geometry: Geometry,
        spin: int,
        positions: Array,
        ion: Ion,
        members: np.ndarray,
        learned: Array,
    ) -> list[Array]:
        """The `bloch_sums` (n, 4 x 2 x atoms) of one element."""
        atom, dtype = self._soft(ion), positions.dtype
        x, squares = pairs(positions, geometry.nuclei[members], geometry.cell, self.images)
        # For a p wave 3 A / r x_a is A Y_1a, times the sqrt(12 pi) that its projection lacks.
        start = atom.augmentation * [[1], [3]]
        weights = (learned @ atom.whitening.astype(dtype)).at[:, 0].add(start.astype(dtype))
        rates = atom.exponents.astype(dtype)[:, None, None, None]
        gaussians = jnp.exp(jnp.maximum(-rates * squares, -40)) * envelope(squares, atom.reach)
        s, p = jnp.tensordot(weights, gaussians, 1)
        return self.bloch_sums(jnp.concatenate([s[None], p * x[:, None]]), x, geometry, spin)


def bloch_orbitals(ions: Ions) -> type[BlochOrbitals]:
    return AugmentedOrbitals if ions[0].potential else BlochOrbitals
