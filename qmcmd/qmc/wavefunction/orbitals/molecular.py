"""Orbitals of a molecule: free combinations of exponential s and p functions on the nuclei.

    chi = {1, x, y, z} exp(-zeta sqrt(r^2 + 1 / Z^2))

They are smooth at the nucleus. Times the Jastrow factor's cusp, they are Slater functions.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from qmcmd.core.ions import Ions
from qmcmd.core.kernels.types import Array, Geometry, PyTree
from qmcmd.qmc.wavefunction.determinants import Block


def _exponents(number: int) -> tuple[np.ndarray, np.ndarray]:
    """Starting s and p exponents, spread around those of Slater's rules."""
    if number <= 2:
        return number * np.array([0.6, 1.0, 1.6]), number * np.array([1.0])
    outer = (0.65 * number - 0.65) / 2
    return np.geomspace(0.75 * outer, 1.15 * number, 5), outer * np.array([0.65, 1.1, 2.0])


@dataclass(frozen=True)
class MolecularOrbitals:
    ions: Ions
    spins: tuple[int, int]

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each function's nucleus, harmonic (0 for s, 1 to 3 for p), shell and exponent."""
        rows = []
        shell = 0
        for nucleus, (element, *_) in enumerate(self.ions):
            for harmonics, exponents in zip(((0,), (1, 2, 3)), _exponents(element), strict=True):
                for exponent in exponents:
                    rows += [(nucleus, harmonic, shell, exponent) for harmonic in harmonics]
                    shell += 1
        nuclei, harmonic, shells, exponents = map(np.array, zip(*rows, strict=True))
        return nuclei, harmonic, shells, exponents

    @property
    def size(self) -> int:
        return len(self._table[0])

    @property
    def shells(self) -> int:
        return int(self._table[2][-1]) + 1

    def basis(self, log_scales: Array, nuclei: Array, positions: Array) -> Array:
        """(n, size) functions at positions (n, 3); each shell's exponent has a learned scale."""
        centres, harmonics, shells, exponents = self._table
        dtype = positions.dtype
        vectors = positions.T[:, :, None] - nuclei[centres].T[:, None]
        softening = np.array([ion.element for ion in self.ions], dtype)[centres] ** -2
        radii = jnp.sqrt(vectors[0] ** 2 + vectors[1] ** 2 + vectors[2] ** 2 + softening)
        zeta = exponents.astype(dtype) * jnp.exp(log_scales)[shells]
        angular = sum((harmonics == axis + 1) * vectors[axis] for axis in range(3))
        norms = (exponents**1.5).astype(dtype)
        return norms * ((harmonics == 0) + zeta * angular) * jnp.exp(-zeta * radii)

    def blocks(
        self, parameters: PyTree, bands: PyTree, geometry: Geometry, reach: Array | None
    ) -> tuple[list[Block], Array]:
        """Each occupied spin's orbitals, and the determinants' weights."""

        def basis(positions: Array) -> Array:
            return self.basis(parameters["log_scales"], geometry.nuclei, positions)

        blocks = [
            Block(rows, basis, parameters["coefficients"][..., rows])
            for rows in (slice(0, self.spins[0]), slice(self.spins[0], sum(self.spins)))
            if rows.stop > rows.start
        ]
        leading = jnp.ones(1, geometry.nuclei.dtype)
        return blocks, jnp.concatenate([leading, parameters["weights"]])

    def regauged(self, new: PyTree, old: PyTree) -> PyTree:
        """The Psi of `new`, with the overlaps C^T C that each determinant's columns had in `old`.

        Mixing those columns only rescales a determinant. Noisy steps drift along that freedom until
        the columns are almost parallel, and an average of such parameters is another Psi.
        """
        coefficients, factors = new["coefficients"].copy(), np.ones(len(new["coefficients"]))
        for columns in slice(self.spins[0]), slice(self.spins[0], None):
            mixing = restoring(coefficients[..., columns], old["coefficients"][..., columns])
            coefficients[..., columns] = coefficients[..., columns] @ mixing
            factors *= np.linalg.det(mixing)
        weights = new["weights"] * factors[0] / factors[1:]
        return new | {"coefficients": coefficients, "weights": weights}

    def describe(self, parameters: PyTree) -> dict[str, str]:
        count = 1 + len(parameters["starts" if "starts" in parameters else "weights"])
        return {"basis": f"{self.size} atom-centred functions", "determinants": str(count)}

    def phase_gradient(self, geometry: Geometry) -> None:
        return None


def restoring(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The mix (..., n, n) that gives the columns `now` the overlaps of those `before`."""
    return np.linalg.solve(_root_of_overlaps(now), _root_of_overlaps(before))


def _root_of_overlaps(columns: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(columns.swapaxes(-1, -2) @ columns)
    return vectors * np.sqrt(values)[..., None, :] @ vectors.swapaxes(-1, -2)
