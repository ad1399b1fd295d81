"""Starting orbitals of a molecule: eigenstates of a sum of screened atomic potentials."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import lebedev_rule
from scipy.special import eval_legendre

from qmcmd.core.ions import Ions
from qmcmd.core.kernels.types import Array, PyTree
from qmcmd.core.pseudopotentials import radial
from qmcmd.errors import InputError
from qmcmd.qmc.wavefunction.orbitals import pair_excitations
from qmcmd.qmc.wavefunction.orbitals.molecular import MolecularOrbitals
from qmcmd.qmc.wavefunction.orbitals.pseudo_atom import RADII, pseudo_atom

DETERMINANTS, MOST_EXCITATIONS = 4, 8  # by default; pair excitations cost less
MOST_COEFFICIENTS = 2000  # determinants are dropped to stay below it, down to one
DIRECTIONS, SOLID_ANGLES = lebedev_rule(13)
SHELL_RADII = np.geomspace(2e-3, 25, 48)
SHELL_VOLUMES = SHELL_RADII**3 * np.log(SHELL_RADII[1] / SHELL_RADII[0])


def _quadrature(nuclei: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights: a sphere about each nucleus, shared out by inverse distance."""
    sphere = (SHELL_RADII[:, None, None] * DIRECTIONS.T).reshape(-1, 3)
    volumes = np.outer(SHELL_VOLUMES, SOLID_ANGLES).ravel()
    points = nuclei[:, None] + sphere
    nearness = np.linalg.norm(points[:, :, None] - nuclei, axis=-1).clip(1e-9) ** -6
    partition = np.einsum("ipi->ip", nearness) / nearness.sum(-1)
    return points.reshape(-1, 3), (partition * volumes).ravel()


def _potential(distances: np.ndarray, charges: np.ndarray, electrons: int) -> np.ndarray:
    """Inner screening in the form of Green, Sellin and Zachor, and the ion's Coulomb tail."""
    inner = 1 / (0.6 * (charges - 1) ** 0.4 * np.expm1(np.minimum(distances / 0.6, 50)) + 1)
    tail = max(charges.sum() - electrons + 1, 0.5) / len(charges)
    felt = (charges - 1) * inner + tail + (1 - tail) * np.exp(-distances)
    return -np.sum(felt / distances, axis=1)


def _screened_cores(distances: np.ndarray, ions: Ions, electrons: int) -> np.ndarray:
    """The pseudo-atoms' local potentials, with the Coulomb tail of any net charge."""
    total, tail = np.zeros(len(distances)), 1 - electrons / sum(ion.charge for ion in ions)
    for ion, r in zip(ions, distances.T, strict=True):
        atom = pseudo_atom(ion)
        total += np.interp(r, RADII, atom.potential() - max(tail, 0) * atom.screening)
    return total


def _nonlocal(values: np.ndarray, ions: Ions) -> np.ndarray:
    """Between basis functions (points, B), on each nucleus's own spheres."""
    total = np.zeros((values.shape[1],) * 2)
    spheres = values.reshape(len(ions), len(SHELL_RADII), len(SOLID_ANGLES), -1)
    for ion, at in zip(ions, spheres * SOLID_ANGLES[:, None], strict=True):
        for order, terms in enumerate(ion.potential.channels if ion.potential else ()):
            kernel = (2 * order + 1) / (4 * np.pi) * eval_legendre(order, DIRECTIONS.T @ DIRECTIONS)
            strengths = SHELL_VOLUMES * radial(terms, SHELL_RADII**2)
            total += np.einsum("r,rpa,rpb->ab", strengths, at, kernel @ at, optimize=True)
    return total


def _eigenstates(orbitals: MolecularOrbitals, nuclei: np.ndarray) -> tuple[np.ndarray, ...]:
    """Their levels, their coefficients as columns, and the dipoles (3, L, L) between them."""
    ions, electrons = orbitals.ions, sum(orbitals.spins)
    elements, charges, kato = np.array([ion[:3] for ion in ions], float).T
    points, weights = _quadrature(nuclei)

    def with_cusps(point: Array) -> Array:
        squares = jnp.sum((point - nuclei) ** 2, axis=1)
        cusps = jnp.exp(-kato @ (jnp.sqrt(squares) - jnp.sqrt(squares + elements**-2)))
        return cusps * orbitals.basis(jnp.zeros(orbitals.shells), jnp.array(nuclei), point[None])[0]

    values, gradients = map(
        np.asarray, jax.jit(jax.vmap(lambda p: (with_cusps(p), jax.jacfwd(with_cusps)(p))))(points)
    )
    distances = np.linalg.norm(points[:, None] - nuclei, axis=-1)
    if ions[0].potential:
        potential = _screened_cores(distances, ions, electrons)
    else:
        potential = _potential(distances, charges, electrons)
    kinetic = np.einsum("p,pax,pbx->ab", weights / 2, gradients, gradients, optimize=True)
    hamiltonian = kinetic + (values.T * weights * potential) @ values + _nonlocal(values, ions)
    norms, directions = np.linalg.eigh((values.T * weights) @ values)
    independent = norms > 1e-5 * norms[-1]
    orthonormal = directions[:, independent] / np.sqrt(norms[independent])
    energies, states = np.linalg.eigh(orthonormal.T @ hamiltonian @ orthonormal)
    states = orthonormal @ states
    dipoles = states.T @ (values.T * (weights * points.T)[:, None]) @ values @ states
    return energies, states * np.sqrt(norms[-1] / len(nuclei)), dipoles


def initial_parameters(
    orbitals: MolecularOrbitals, nuclei: np.ndarray, determinants: int | None
) -> PyTree:
    """The lowest determinant, and those that excite an electron of each spin to an empty level."""
    energies, states, dipoles = _eigenstates(orbitals, nuclei)
    filled = max(orbitals.spins)
    if filled > len(energies):
        raise InputError(
            f"{filled} electrons of one spin do not fit this molecule's {len(energies)} orbitals. "
            "Check the charge and the spin."
        )
    has_pairs = orbitals.ions[0].potential and orbitals.spins == (filled, filled)
    usual = 1 + min(2 * filled, MOST_EXCITATIONS) if has_pairs else 0
    determinants = min(determinants or max(usual, DETERMINANTS), len(energies) - filled + 1)
    if has_pairs:
        levels = energies, states, dipoles
        return pair_excitations.initial_parameters(*levels, filled, determinants - 1)
    affordable = MOST_COEFFICIENTS // (orbitals.size * sum(orbitals.spins))
    determinants = max(1, min(determinants, affordable))
    if sum(orbitals.spins) == 1:
        determinants = 1

    def occupied(count: int, excitation: int) -> list[int]:
        return [*range(count - 1), count - 1 + excitation] if count else []

    columns = [[n for s in orbitals.spins for n in occupied(s, d)] for d in range(determinants)]
    gaps = np.array([energies[levels].sum() - energies[columns[0]].sum() for levels in columns]) / 2
    weights = pair_excitations.first_weights(gaps)
    weights[2:] *= 0.3
    return {
        "coefficients": np.stack([states[:, levels] for levels in columns]),
        "weights": weights[1:],
        "log_scales": np.zeros(orbitals.shells),
    }
