"""Starting orbitals of a molecule: eigenstates of a sum of screened atomic potentials."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import lebedev_rule

from qmcmd.errors import InputError
from qmcmd.kernels.types import Array, PyTree
from qmcmd.wavefunction.molecular_orbitals import MolecularOrbitals

PAIR_COUPLING = 0.1  # Ha; a typical exchange integral, which sets the excitations' first weights
MOST_COEFFICIENTS = 2000  # determinants are dropped to stay below it, down to one


def _quadrature(nuclei: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights: a sphere about each nucleus, shared out by inverse distance."""
    directions, angular = lebedev_rule(13)
    logs = np.linspace(np.log(2e-3), np.log(25), 48)
    radii = np.exp(logs)
    sphere = (radii[:, None, None] * directions.T).reshape(-1, 3)
    volumes = np.outer(radii**3 * (logs[1] - logs[0]), angular).ravel()
    points = nuclei[:, None] + sphere
    nearness = np.linalg.norm(points[:, :, None] - nuclei, axis=-1).clip(1e-9) ** -6
    shares = np.einsum("ipi->ip", nearness) / nearness.sum(-1)
    return points.reshape(-1, 3), (shares * volumes).ravel()


def _potential(distances: np.ndarray, charges: np.ndarray, electrons: int) -> np.ndarray:
    """Inner screening in the form of Green, Sellin and Zachor, and the ion's Coulomb tail."""
    inner = 1 / (0.6 * (charges - 1) ** 0.4 * np.expm1(np.minimum(distances / 0.6, 50)) + 1)
    tail = max(charges.sum() - electrons + 1, 0.5) / len(charges)
    felt = (charges - 1) * inner + tail + (1 - tail) * np.exp(-distances)
    return -np.sum(felt / distances, axis=1)


def _eigenstates(orbitals: MolecularOrbitals, nuclei: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    elements, charges, slopes = np.array(orbitals.ions, float).T
    points, weights = _quadrature(nuclei)

    def with_cusps(point: Array) -> Array:
        squares = jnp.sum((point - nuclei) ** 2, axis=1)
        cusps = jnp.exp(-slopes @ (jnp.sqrt(squares) - jnp.sqrt(squares + elements**-2)))
        return cusps * orbitals.basis(jnp.zeros(orbitals.shells), jnp.array(nuclei), point[None])[0]

    values, gradients = map(
        np.asarray, jax.jit(jax.vmap(lambda p: (with_cusps(p), jax.jacfwd(with_cusps)(p))))(points)
    )
    distances = np.linalg.norm(points[:, None] - nuclei, axis=-1)
    potential = _potential(distances, charges, sum(orbitals.spins))
    kinetic = np.einsum("p,pax,pbx->ab", weights / 2, gradients, gradients, optimize=True)
    hamiltonian = kinetic + (values.T * weights * potential) @ values
    norms, directions = np.linalg.eigh((values.T * weights) @ values)
    independent = norms > 1e-5 * norms[-1]
    orthonormal = directions[:, independent] / np.sqrt(norms[independent])
    energies, states = np.linalg.eigh(orthonormal.T @ hamiltonian @ orthonormal)
    states = orthonormal @ states
    return energies, states * np.sqrt(norms[-1] / len(nuclei))


def initial_parameters(
    orbitals: MolecularOrbitals, nuclei: np.ndarray, determinants: int
) -> PyTree:
    """The lowest filling, and determinants that lift each spin's top electron to an empty level."""
    energies, states = _eigenstates(orbitals, nuclei)
    filled = max(orbitals.spins)
    if filled > len(energies):
        raise InputError(
            f"{filled} electrons of one spin do not fit this molecule's {len(energies)} orbitals. "
            "Check the charge and the spin."
        )
    affordable = MOST_COEFFICIENTS // (orbitals.size * sum(orbitals.spins))
    determinants = max(1, min(determinants, affordable, len(energies) - filled + 1))
    if sum(orbitals.spins) == 1:
        determinants = 1

    def occupied(count: int, lift: int) -> list[int]:
        return [*range(count - 1), count - 1 + lift] if count else []

    columns = [
        [level for count in orbitals.spins for level in occupied(count, lift)]
        for lift in range(determinants)
    ]
    gaps = np.array([energies[levels].sum() - energies[columns[0]].sum() for levels in columns]) / 2
    weights = -PAIR_COUPLING / (gaps + np.hypot(gaps, PAIR_COUPLING))
    weights[2:] *= 0.3
    return {
        "coefficients": np.stack([states[:, levels] for levels in columns]),
        "weights": weights[1:],
        "log_scales": np.zeros(orbitals.shells),
    }
