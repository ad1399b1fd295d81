"""Orbitals of a molecule with pseudopotentials: free combinations of s, p and d functions.

Most radial functions are states of the pseudo-atom, free or confined, so any mix of them has the
right shape in the core. A plain Gaussian beside them cancels the neighbours' tails there.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from qmcmd.core.ions import Ion, Ions, species
from qmcmd.core.kernels.types import Array, Geometry, PyTree
from qmcmd.qmc.wavefunction.determinants import Block
from qmcmd.qmc.wavefunction.orbitals import pair_excitations
from qmcmd.qmc.wavefunction.orbitals.molecular import MolecularOrbitals, restoring

from .pseudo_atom import RADII, VOLUMES, gaussians, occupations, pseudo_atom

# For each l: the walls c r^2 / size^4, and the Gaussians' exponents times size^2.
FULL_SHELL = (0.03, 1.5), (0.25, 1.5)
LIGHT = FULL_SHELL, ((4.0,), ())
HEAVY = FULL_SHELL, FULL_SHELL, ((5.0,), (0.6,))


@functools.cache
def contractions(ion: Ion) -> list[np.ndarray]:
    """For each l, the Gaussians' coefficients (primitives, n) of orthonormal radial functions."""
    atom, found = pseudo_atom(ion), []
    for order, (walls, plain) in enumerate(LIGHT if ion.element <= 2 else HEAVY):
        shells = max(len([*occupations(ion), []][order]), 1)
        states = [atom.states(order, c * RADII**2 / atom.size**4)[1][:, :shells] for c in walls]
        nearest = [np.abs(np.log(atom.exponents * atom.size**2 / a)).argmin() for a in plain]
        columns = np.hstack([*states, np.eye(len(atom.exponents))[:, nearest]])
        values = np.sqrt(VOLUMES)[:, None] * gaussians(atom.exponents, order)[0] @ columns
        triangle = np.linalg.qr(values, mode="r")
        found.append(columns @ np.linalg.inv(triangle) * np.sign(np.diag(triangle)))
    return found


def _harmonics(vectors: Array) -> list[list[Array]]:
    """r^l Y_lm sqrt(4 pi), real."""
    x, y, z = vectors
    d = x * y, y * z, z * x, (x * x - y * y) / 2, (2 * z * z - x * x - y * y) / 12**0.5
    return [[jnp.ones_like(x)], [3**0.5 * each for each in vectors], [15**0.5 * each for each in d]]


@dataclass(frozen=True)
class ValenceOrbitals(MolecularOrbitals):
    @property
    def size(self) -> int:
        shells = (shell for ion in self.ions for shell in enumerate(contractions(ion)))
        return sum((2 * order + 1) * each.shape[1] for order, each in shells)

    @property
    def shells(self) -> int:
        return 0  # a scale on the lengths would spoil the core

    def basis(self, log_scales: Array, nuclei: Array, positions: Array) -> Array:
        columns, dtype = [], positions.dtype
        for ion, members in zip(*species(self.ions), strict=True):
            vectors = positions.T[:, :, None] - nuclei[members].T[:, None]
            squares = vectors[0] ** 2 + vectors[1] ** 2 + vectors[2] ** 2
            rates = pseudo_atom(ion).exponents.astype(dtype)
            # The floor keeps denormal numbers, which are slow, out of the products.
            primitives = jnp.exp(jnp.maximum(-squares[..., None] * rates, -50))
            for weights, angular in zip(contractions(ion), _harmonics(vectors), strict=False):
                radial = primitives @ weights.astype(dtype)
                columns += [(radial * y[..., None]).reshape(len(positions), -1) for y in angular]
        return jnp.hstack(columns)

    def blocks(
        self, parameters: PyTree, bands: PyTree, geometry: Geometry, reach: Array | None
    ) -> tuple[list[Block], Array]:
        if "filled" not in parameters:
            return super().blocks(parameters, bands, geometry, reach)
        columns, weights = pair_excitations.determinants(parameters)
        basis = functools.partial(self.basis, jnp.zeros(0), geometry.nuclei)
        spins = slice(self.spins[0]), slice(self.spins[0], None)
        return [Block(rows, basis, columns) for rows in spins], weights

    def regauged(self, new: PyTree, old: PyTree) -> PyTree:
        if "filled" in new:
            return pair_excitations.mixed(new, restoring(new["filled"], old["filled"]))
        return super().regauged(new, old)


def molecular_orbitals(ions: Ions, spins: tuple[int, int]) -> MolecularOrbitals:
    return (ValenceOrbitals if ions[0].potential else MolecularOrbitals)(ions, spins)
