"""The neural wave function.

    Psi = exp(cusps + sum_i J_i) sum_d w_d det[phi_dk(y_i)]_up det[phi_dk(y_i)]_down
    y_i = r_i + backflow_i

It is an explicit function of electrons, nuclei, cell and twist. In a periodic cell no parameter's
shape depends on the number of atoms.
"""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.ions import species
from qmcmd.core.kernels.forward_laplacian import Differentiated, from_pairs, in_first_channel
from qmcmd.core.kernels.pairs import cell_volume, pairs_by_target
from qmcmd.core.kernels.radial import RadialBasis, pair_sum, pair_sum_derivatives
from qmcmd.core.kernels.types import Array, Derivatives, Geometry, PyTree, State, with_precision
from qmcmd.core.kernels.waves import plane_waves, wave_vectors
from qmcmd.core.lattice import Triple
from qmcmd.qmc.wavefunction import determinants, long_range, rs_dependence, short_range
from qmcmd.qmc.wavefunction.core_gate import Core, gated
from qmcmd.qmc.wavefunction.cusps import Cusps
from qmcmd.qmc.wavefunction.determinant_derivatives import log_sum_derivatives
from qmcmd.qmc.wavefunction.network import ElectronNetwork
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals
from qmcmd.qmc.wavefunction.orbitals.molecular import MolecularOrbitals
from qmcmd.qmc.wavefunction.parameters import Layout
from qmcmd.qmc.wavefunction.short_range import ODD_WIDTHS, Neighbours, even_tempered
from qmcmd.settings import WaveFunctionSettings


class PairTerms(NamedTuple):
    """Every pair term of one walker. In each list the electrons come first, then the elements."""

    neighbours: list[Neighbours]
    cusps: list[Cusps]
    waves: long_range.Waves | None
    reach: Array | None
    cores: list[Core]  # of pseudopotentials


@dataclass(frozen=True)
class NeuralWaveFunction:
    """The form of the wave function; `State` holds its numbers. See `build` for a new one."""

    settings: WaveFunctionSettings
    orbitals: BlochOrbitals | MolecularOrbitals
    layout: Layout
    images: Triple = (1, 1, 1)
    long_waves: tuple[Triple, ...] = ()

    def signed_log_psi(
        self, state: State, electrons: Array, geometry: Geometry
    ) -> tuple[Array, Array]:
        """(log, sign) with Psi = sign exp(log). The logarithm is complex under a twist."""
        jastrow, positions, blocks, weights = self.factors(state, electrons, geometry)
        log, sign = determinants.log_sum(blocks, weights, positions)
        log += jastrow
        geometry = with_precision(geometry, self.settings.precision)
        if (bloch := self.orbitals.phase_gradient(geometry)) is not None:
            log += 1j * jnp.sum(bloch.T * positions)
        return log, sign

    def log_amplitude(
        self, state: State, electrons: Array, geometry: Geometry
    ) -> tuple[Array, PyTree]:
        """log sqrt(sum over occupations of |Psi|^2), and the excitations that one is drawn from."""
        jastrow, positions, blocks, weights = self.factors(state, electrons, geometry)
        if all(block.coefficients.shape[-1] == len(positions[block.rows]) for block in blocks):
            return jastrow + determinants.log_sum(blocks, weights, positions)[0].real, ()
        log, excitations = determinants.log_mixture(blocks, positions)
        return jastrow + log, excitations

    def factors(
        self, state: State, electrons: Array, geometry: Geometry
    ) -> tuple[Array, Array, list[determinants.Block], Array]:
        """The Jastrow exponent, the backflow coordinates (N, 3), and the determinants."""
        parameters, state, electrons, geometry = self._inputs(state, electrons, geometry)
        around = self._pair_terms(parameters, electrons, geometry)
        parts = [short_range.features(neighbours) for neighbours in around.neighbours]
        if around.waves is not None:
            parts.append(self._widen(long_range.features(around.waves, electrons)))
        scalars, vectors = (reduce(operator.add, part) for part in zip(*parts, strict=True))
        jastrow, backflow = self._network(parameters, scalars, vectors)
        exponent = jastrow.sum() + sum(pair_sum(each.pairs, each.u) for each in around.cusps)
        positions = electrons + gated(backflow, around.cores).T
        return exponent, positions, *self._blocks(parameters, state, geometry, around)

    def _blocks(
        self, parameters: PyTree, state: State, geometry: Geometry, around: PairTerms
    ) -> tuple[list[determinants.Block], Array]:
        named = parameters["orbitals"]
        blocks, weights = self.orbitals.blocks(named, state.bands, geometry, around.reach)
        occupations = state.occupation or [None] * len(blocks)
        return [b._replace(occupation=f) for b, f in zip(blocks, occupations, strict=True)], weights

    def derivatives(self, state: State, electrons: Array, geometry: Geometry) -> Derivatives:
        """In O(N^3)."""
        parameters, state, electrons, geometry = self._inputs(state, electrons, geometry)
        around = self._pair_terms(parameters, electrons, geometry)
        jastrow, backflow = self._network(parameters, *self._features(around, electrons))
        identity = jnp.eye(electrons.size, dtype=electrons.dtype).reshape(*electrons.T.shape, -1)
        unmoved = Differentiated(electrons.T, identity, jnp.zeros_like(electrons.T))
        positions = gated(backflow, around.cores) + unmoved

        blocks, weights = self._blocks(parameters, state, geometry, around)
        slater = log_sum_derivatives(blocks, weights, positions)
        gradient, laplacian = jastrow.gradient.sum(0), jastrow.laplacian.sum()
        if (bloch := self.orbitals.phase_gradient(geometry)) is not None:
            gradient += 1j * jnp.tensordot(bloch, positions.gradient, 2)
            laplacian += 1j * jnp.sum(positions.laplacian * bloch)
        # Both ends of an electron pair move, which doubles that term's derivatives.
        for index, cusps in enumerate(around.cusps):
            ends = 1 if index else 2
            cusp_gradient, cusp_laplacian = pair_sum_derivatives(cusps.pairs, cusps.u)
            gradient += ends * cusp_gradient.ravel()
            laplacian += ends * cusp_laplacian
        total, nodal = ((gradient + g).reshape(3, -1).T for g in (slater[0], slater.nodal_gradient))
        return Derivatives(total, laplacian + slater.laplacian, nodal, slater.field)

    def after_step(self, parameters: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Their sum, without the drift along what leaves a molecule's Psi as it is."""
        if not isinstance(self.orbitals, MolecularOrbitals):
            return parameters + step
        old, new = map(self.layout.unpack, (parameters, parameters + step))
        orbitals = self.orbitals.regauged(new["orbitals"], old["orbitals"])
        return self.layout.pack(new | {"orbitals": orbitals})

    def _inputs(self, state: State, electrons: Array, geometry: Geometry) -> PyTree:
        inputs = state.parameters, state.bands, electrons, geometry
        values, bands, electrons, geometry = with_precision(inputs, self.settings.precision)
        named = self.layout.unpack(values)
        parameters = rs_dependence.adapted(named, geometry.cell, len(electrons))
        return parameters, state._replace(bands=bands), electrons, geometry

    def _network(self, parameters: PyTree, scalars: PyTree, vectors: PyTree) -> PyTree:
        network = ElectronNetwork(self.settings.width, self.settings.depth)
        return network.apply({"params": parameters["network"]}, scalars, vectors, self._channels)

    @property
    def _channels(self) -> tuple[int, int]:
        return self.settings.scalar_channels, self.settings.vector_channels

    def _widen(self, scalar_and_vector: PyTree) -> PyTree:
        return tuple(map(in_first_channel, scalar_and_vector, (0, 1), self._channels))

    def _pair_terms(self, parameters: PyTree, electrons: Array, geometry: Geometry) -> PairTerms:
        (ions, members), up = species(self.orbitals.ions), self.orbitals.spins[0]
        dtype, cell = electrons.dtype, geometry.cell
        is_up = np.arange(len(electrons)) < up
        same = is_up[:, None, None] == is_up
        reach = waves = None
        if cell is not None:
            rs = (3 * cell_volume(cell) / (4 * np.pi * len(electrons))) ** (1 / 3)
            reach = self.settings.reach * rs
            waves = self._waves(parameters, geometry, rs)

        def neighbours(sources: Array | None, kinds: slice, tightness: int) -> Neighbours:
            exponents, whitening = even_tempered(
                self.settings.radial_functions, 0.25 / tightness, 5.0 if cell is None else 3.0
            )
            scalars, vectors = (
                whitening.astype(dtype) @ parameters[name][kinds] for name in ("scalars", "vectors")
            )
            odd = np.zeros(0)
            if cell is not None:
                odd = (tightness / ODD_WIDTHS) ** 2
                scalars = jnp.pad(scalars, ((0, 0), (0, len(odd)), (0, 0)))
                more = 3 * jnp.pad(parameters["odd_vectors"], ((1, 0), (0, 0), (0, 0)))
                vectors = jnp.concatenate([vectors, more[kinds]], axis=1)
            found = pairs_by_target(electrons, sources, cell, self.images)
            functions = [(alpha, 0) for alpha in exponents] + [(alpha, 0.5) for alpha in odd]
            alphas, powers = np.array(functions, dtype).T[..., None, None, None]
            basis = RadialBasis(alphas, powers, reach)
            scalars, vectors = (each.reshape(-1, each.shape[-1]) for each in (scalars, vectors))
            return Neighbours(found, basis, scalars, vectors, same if sources is None else None)

        groups = [neighbours(None, slice(2), 1)] + [
            neighbours(geometry.nuclei[members[index]], slice(2 + index, 3 + index), ion.tightness)
            for index, ion in enumerate(ions)
        ]
        lengths = jnp.exp(parameters["log_cusp_lengths"])
        # Half of 1/4 and of 1/2, since each pair is counted from both ends.
        kato = np.where(same, 0.125, 0.25).astype(dtype)
        cusps = [Cusps(groups[0].pairs, kato, jnp.where(same, lengths[0], lengths[1]), reach)] + [
            Cusps(group.pairs, np.array(-ion.cusp, dtype), length, reach)
            for group, ion, length in zip(groups[1:], ions, lengths[2:], strict=True)
            if ion.cusp
        ]
        gates = zip(groups[1:], parameters.get("core_gates", ()), strict=False)
        cores = [Core(group.pairs, gate, reach) for group, gate in gates]
        return PairTerms(groups, cusps, waves, reach, cores)

    def _waves(self, parameters: PyTree, geometry: Geometry, rs: Array) -> long_range.Waves | None:
        if not self.long_waves:
            return None
        members, spins = species(self.orbitals.ions)[1], self.orbitals.spins
        vectors = wave_vectors(self.long_waves, geometry.cell)
        weights = parameters["long_range"] @ long_range.radial_basis(vectors, rs, sum(spins))
        nuclei = members.astype(vectors.dtype) @ jnp.stack(plane_waves(geometry.nuclei, vectors))
        return long_range.Waves(vectors, 0.3 * weights, nuclei, spins[0])

    def _features(self, around: PairTerms, electrons: Array) -> list[Differentiated]:
        moving, *fixed = map(short_range.feature_derivatives, around.neighbours)
        if around.waves is not None:
            from_electrons, from_nuclei = long_range.feature_derivatives(around.waves, electrons)
            moving = jax.tree.map(operator.add, moving, self._widen(from_electrons))
            fixed.append(self._widen(from_nuclei))
        return [from_pairs(*each) for each in zip(moving, *fixed, strict=True)]
