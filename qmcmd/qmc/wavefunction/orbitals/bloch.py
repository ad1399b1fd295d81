"""Orbitals of a periodic cell: bands of a learned one-body Hamiltonian, and 1s cores.

    H = (G + k)^2 / 2 + w(G + k) w(G' + k) sum_I v_I(|G - G'|) exp(-i (G - G') . R_I) / volume

w fades to zero at the cutoff, where the Jastrow factor and backflow take over. A sharp cutoff
would treat the bands unequally, which those two cannot repair.

The basis is 1, sqrt(2) cos(G . r), sqrt(2) sin(G . r), which is real at Gamma. r is measured from
the nuclei's centroid, so a rigid shift leaves the coefficients as they are. The Bloch phase
exp(i k . r) is common to a row of the determinant and is taken out of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np

from qmcmd.core.ions import Ions, species
from qmcmd.core.kernels.arrays import computed_once, product
from qmcmd.core.kernels.pairs import cell_volume, pairs
from qmcmd.core.kernels.radial import envelope
from qmcmd.core.kernels.types import Array, Geometry, PyTree
from qmcmd.core.kernels.waves import RealBasis, cos_sin, plane_waves, wave_vectors
from qmcmd.core.lattice import Triple
from qmcmd.qmc.wavefunction import rs_dependence
from qmcmd.qmc.wavefunction.determinants import Block
from qmcmd.qmc.wavefunction.orbitals.plane_wave_basis import largest_wave

FIT_SIZE = 8


def temperature(volume: Array | float) -> Array | float:
    """T of the occupations in Ha, which stays near a fifth of a metal's level spacing.

    A lower T would raise the noise of the forces as 1 / T, and a higher one the energy as T^2.
    """
    return 3 / (volume + 100)


@dataclass(frozen=True)
class BlochOrbitals:
    ions: Ions
    spins: tuple[int, int]
    miller: tuple[Triple, ...]
    cutoff: float  # where w ends, in Fermi wave vectors
    images: Triple
    twisted: bool
    shared: bool  # both spins have the same orbitals
    stretch: float = 1.0  # on the wave vector at which w ends; a stored wave function has its own
    waves: float = 0.0  # within that wave vector at every volume, if they are to be fixed

    def _cores(self, spin: int) -> np.ndarray:
        """The nuclei that hold a 1s electron of this spin, heaviest first."""
        order = np.argsort([-ion.element * ion.has_core for ion in self.ions], kind="stable")
        return order[: min(sum(ion.has_core for ion in self.ions), self.spins[spin])]

    @property
    def band_counts(self) -> tuple[int, ...]:
        """Occupied bands of each distinct set of orbitals."""
        spins = (0,) if self.shared else (0, 1)
        return tuple(self.spins[spin] - len(self._cores(spin)) for spin in spins)

    def largest_wave(self, volume: Array | float) -> Array:
        if self.waves:
            return jnp.cbrt(6 * np.pi**2 * self.waves / volume)
        return self.stretch * largest_wave(self.ions, max(self.spins), self.cutoff, volume)

    @property
    def fit_rows(self) -> int:
        """w, then each element's v."""
        return 1 + len(set(self.ions))

    @property
    def core_reach(self) -> float:
        """In bohr, of functions about the nuclei that do not end with the pair functions."""
        return 0.0

    def initial_parameters(self) -> PyTree:
        return {
            "bands": np.zeros((2 * self.fit_rows, FIT_SIZE)),  # and their change with the density
            "core_exponents": np.zeros(len(set(self.ions))),
        }

    def _form_factors(self, fits: Array, squares: Array, volume: Array) -> Array:
        """v(q) of each element: its own, and a screened Coulomb potential times a fit."""
        kinds = species(self.ions)[0]
        charges = np.array([[ion.valence] for ion in kinds])
        fermi = (3 * np.pi**2 * sum(ion.valence for ion in self.ions) / volume) ** (1 / 3)
        screened = -4 * np.pi * charges / (squares + 2 * fermi / np.pi + 0.2 * charges)
        fit = fits[1 : 1 + len(kinds)] @ _bumps(jnp.sqrt(squares / (squares + 4.0)))
        return self._atomic_potentials(screened, squares) + screened * fit

    def _atomic_potentials(self, screened: Array, squares: Array) -> Array:
        """The `screened` Coulomb potentials with a soft core."""
        radii = [[0.5 if ion.element <= 2 else 4 / ion.element] for ion in species(self.ions)[0]]
        return screened * jnp.exp(-squares * np.square(radii) / 4)

    def _potential(
        self, fits: Array, geometry: Geometry, spin: Array | int, dtype: np.dtype
    ) -> Array:
        """sum_I v_I(r - R_I) between the cosines and sines, a real matrix (B, B)."""
        basis = RealBasis.of(self.miller)
        volume, q = cell_volume(geometry.cell), wave_vectors(basis.transfers, geometry.cell)
        squares = jnp.sum(q**2, axis=0)
        factors = self._form_factors(fits, jnp.where(squares > 0, squares, 1), volume)
        members, centred = species(self.ions)[1], geometry.nuclei - geometry.nuclei.mean(0)

        @computed_once
        def summed(phases: Array) -> Array:
            by_element = factors * (members.astype(dtype) @ phases)
            return (by_element.sum(0) * (squares > 0) / volume).astype(dtype)

        return basis.matrix(*map(summed, plane_waves(centred.astype(dtype), q.astype(dtype))))

    def terms(
        self, fits: Array, geometry: Geometry, spin: Array | int, dtype: np.dtype
    ) -> tuple[Array, Array, Array]:
        """Of H / T: the potential (B, B), then w / sqrt(T) and the kinetic part at 0, G, 0, -G."""
        volume = cell_volume(geometry.cell)
        fits, linear = fits.reshape(2, self.fit_rows, FIT_SIZE)
        fits += linear * rs_dependence.scaled_rs(geometry.cell, sum(self.spins))
        kinetic = jnp.sum(self.bloch_waves(geometry, spin) ** 2, axis=0) / 2
        fraction = 2 * kinetic / self.largest_wave(volume) ** 2
        fit = fits[0] @ _bumps(jnp.sqrt(fraction + 0.01))
        fade = jnp.maximum(1 - fraction**2, 0) ** 2 * (1 + fit)
        unit = 1 / temperature(volume)
        return self._potential(fits, geometry, spin, dtype), fade * jnp.sqrt(unit), kinetic * unit

    def hamiltonian(
        self, fits: Array, geometry: Geometry, spin: Array | int, columns: Array
    ) -> Array:
        """H times columns (B, n) of the cosine and sine basis, in units of the temperature."""
        potential, fade, kinetic = self.terms(fits, geometry, spin, columns.real.dtype)
        scale = partial(RealBasis.scale, even=not self.twisted)
        return scale(fade, product(potential, scale(fade, columns))) + scale(kinetic, columns)

    def _bloch_vector(self, geometry: Geometry, spin: Array | int) -> Array:
        return wave_vectors(np.eye(3), geometry.cell) @ geometry.twist[spin]

    def bloch_waves(self, geometry: Geometry, spin: Array | int) -> Array:
        """G + k (3, B + 1), at 0, G, 0, -G."""
        g = wave_vectors(np.vstack([[0, 0, 0], self.miller]), geometry.cell)
        return jnp.hstack([g, -g]) + self._bloch_vector(geometry, spin)[:, None]

    def smooth_basis(self, geometry: Geometry, positions: Array) -> Array:
        """(n, B): the plane waves, over sqrt(2)."""
        waves = wave_vectors(self.miller, geometry.cell)
        cos, sin = plane_waves(positions - geometry.nuclei.mean(0), waves)
        return jnp.hstack([jnp.full_like(cos[:, :1], 0.5**0.5), cos, sin])

    def completed(self, bands: Array, geometry: Geometry, spin: int) -> Array:
        """With the coefficients of any further basis functions that follow from these."""
        return bands

    def bloch_sums(self, values: Array, x: Array, geometry: Geometry, spin: int) -> list[Array]:
        """Functions (..., K, M, n) of the vectors x (3, K, M, n) from atoms, summed over images.

        The columns (n, ... M) are real: under a twist the imaginary parts follow the real ones.
        """
        parts = [values]
        if self.twisted:
            turns = jnp.tensordot(self._bloch_vector(geometry, spin) / (2 * np.pi), x, 1)
            cos, sin = cos_sin(turns)
            parts = [values * cos, -values * sin]
        return [each.sum(-3).reshape(-1, x.shape[-1]).T for each in parts]

    def _joined(
        self,
        rows: slice,
        geometry: Geometry,
        at_atoms: Callable[[Array], list[Array]],
        bands: Array,
    ) -> Block:
        """Of the plane waves, and then the `bloch_sums` of the `bands`' further rows."""

        def basis(positions: Array) -> Array:
            return jnp.hstack([self.smooth_basis(geometry, positions), *at_atoms(positions)])

        if self.twisted:
            bands = jnp.vstack([bands, 1j * bands[2 * len(self.miller) + 1 :]])
        return Block(rows, basis, bands[None])

    def blocks(
        self, parameters: PyTree, bands: PyTree, geometry: Geometry, reach: Array | None
    ) -> tuple[list[Block], Array]:
        """Each occupied spin's orbitals, and the weight of the one determinant."""
        rows = slice(self.spins[0]), slice(self.spins[0], None)
        blocks = [
            self._block(parameters, bands[spin * (not self.shared)], geometry, reach, spin, each)
            for spin, each in enumerate(rows)
            if self.spins[spin]
        ]
        return blocks, jnp.ones(1, geometry.nuclei.dtype)

    def _block(
        self,
        parameters: PyTree,
        bands: Array,
        geometry: Geometry,
        reach: Array | None,
        spin: int,
        rows: slice,
    ) -> Block:
        if not (cores := len(self._cores(spin))):
            return Block(rows, partial(self.smooth_basis, geometry), bands[None])
        at_atoms = partial(self._core_orbitals, parameters["core_exponents"], geometry, reach, spin)
        # The cores' columns come first, so that the spare bands stay last.
        padded = jnp.pad(bands, ((0, cores), (cores, 0)))
        height, width = padded.shape
        identity = jnp.eye(height, width, -len(bands), padded.dtype)
        return self._joined(rows, geometry, at_atoms, padded + identity)

    def _core_orbitals(
        self, logs: Array, geometry: Geometry, reach: Array | None, spin: int, positions: Array
    ) -> list[Array]:
        """The `bloch_sums` of smooth 1s functions; the cusp is in the Jastrow factor."""
        cores = self._cores(spin)
        charges = np.array([[self.ions[core].charge] for core in cores], positions.dtype)
        scales = jnp.exp(logs[species(self.ions)[1].argmax(0)[cores]])
        vectors, squares = pairs(positions, geometry.nuclei[cores], geometry.cell, self.images)
        radii = jnp.sqrt(squares + charges**-2)
        values = jnp.exp(-(charges - 0.3) * scales[:, None] * radii) * envelope(squares, reach)
        return self.bloch_sums(values, vectors, geometry, spin)

    def describe(self, parameters: PyTree) -> dict[str, str]:
        cores = " and core functions" * any(ion.element > 2 for ion in self.ions)
        basis = f"{2 * len(self.miller) + 1} plane waves{cores}"
        return {"basis": basis, "determinants": "1, in a Boltzmann mixture of occupations"}

    def phase_gradient(self, geometry: Geometry) -> Array | None:
        """k of each electron (3, N): log Psi holds i sum k . y beside the determinants."""
        if not self.twisted:
            return None
        vectors = jnp.stack([self._bloch_vector(geometry, spin) for spin in (0, 1)], axis=1)
        return vectors[:, np.repeat([0, 1], self.spins)]


def _bumps(position: Array) -> Array:
    """(FIT_SIZE, n) overlapping Gaussians on positions from 0 to 1."""
    centres = np.linspace(0.15, 0.95, FIT_SIZE)[:, None]
    return jnp.exp(-(((position - centres) * FIT_SIZE) ** 2))
