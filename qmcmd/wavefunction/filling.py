"""Which one-body states are occupied, as a smooth function of the one-body Hamiltonian.

The lowest eigenvectors are not differentiable in an open shell. So the occupied orbitals are

    C = f(H) C_ref,        f(e) = erfc((e - mu) / T) / 2,        trace f(H) = n.

Across a gap wider than T this spans the lowest n eigenvectors, whatever C_ref is. Inside an open
shell it follows the filling C_ref, and its response to the nuclei is bounded by 1 / T.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.special import erfc

from qmcmd.compiler import product, stored
from qmcmd.types import Array, with_precision


def _spectrum(hamiltonian: Array, count: int) -> tuple[Array, Array, Array]:
    """Eigenvalues measured from mu, eigenvectors and occupations, for H in units of T."""
    energies, states = jnp.linalg.eigh(hamiltonian)

    def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        # Electrons above against holes below: the plain count would lose both tails to rounding.
        too_high = erfc(energies[count:] - middle).sum() > erfc(middle - energies[:count]).sum()
        return jnp.where(too_high, bounds[0], middle), jnp.where(too_high, middle, bounds[1])

    bounds = energies[count - 1] - 3, energies[count] + 3
    energies = energies - jax.lax.fori_loop(0, 60, bisect, bounds)[0]
    return energies, states, erfc(energies) / 2


def occupy(
    hamiltonian: Callable[[Array], Array],
    reference: Array,
    softest: Array | float,
    precision: str = "float64",
) -> tuple[Array, Array]:
    """f(H) C_ref for C_ref (B, n), and the n-th occupation. `hamiltonian` applies H / T to columns.

    It can be differentiated once, through whatever H depends on, and in `precision`:

        df(H)_ab = dH_ab (f_a - f_b) / (e_a - e_b)  in the eigenbasis.

    The derivative leaves out rotations between states closer than `softest`; at 0 it is exact.
    """
    size, count = reference.shape
    matrix = jax.lax.stop_gradient(hamiltonian(jnp.eye(size)))
    energies, states, occupations = _spectrum(matrix, count)
    overlaps = states.conj().T @ reference
    orbitals = (states * occupations) @ overlaps

    # One of a and b must be occupied, so dH is needed on the low states only.
    low = min(size, count + count // 2 + 32)
    gaps = energies[:, None] - energies[:low]
    slopes = -jnp.exp(-(((energies[:, None] + energies[:low]) / 2) ** 2)) / np.sqrt(np.pi)
    degenerate = jnp.abs(gaps) < 1e-5
    steps = occupations[:, None] - occupations[:low]
    response = jnp.where(degenerate, slopes, steps / jnp.where(degenerate, 1, gaps))
    response *= jnp.where(softest > 0, -jnp.expm1(-((gaps / jnp.asarray(softest)) ** 2)), 1)
    at_fermi_level = jax.nn.softmax(-(energies[:low] ** 2))
    states, adjoint, overlaps, response, at_fermi_level = stored(
        with_precision((states, states.conj().T, overlaps, response, at_fermi_level), precision)
    )

    coupling = product(adjoint, _only_change(hamiltonian(states[:, :low])))
    level_shift = at_fermi_level @ jnp.diagonal(coupling).real
    change = stored(response * (coupling - level_shift * np.eye(size, low, dtype=precision)))
    rotated = (change @ overlaps[:low]).at[:low].add(change[low:].conj().T @ overlaps[low:])
    return orbitals + product(states, rotated), occupations[count - 1]


@jax.custom_jvp
def _only_change(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return jnp.zeros_like(value)


_only_change.defjvps(lambda change, *_: change)


def is_stale(orbitals: np.ndarray, highest_occupation: float) -> bool:
    """Whether a followed state has risen so far above mu that the filter all but removes it."""
    return bool(scipy.linalg.svdvals(orbitals)[-1] < 0.1 * highest_occupation)


def choose_filling(hamiltonian: np.ndarray, count: int, waves: np.ndarray) -> np.ndarray:
    """Orthonormal C_ref (B, count) for H in units of T.

    Within T of the Fermi level the repulsion outweighs the one-body splitting, and it favours an
    even density. So those states are rotated to resemble single `waves` (rows, in H's basis), and
    then filled from the lowest.
    """
    energies, states = np.linalg.eigh(hamiltonian)
    fermi_level = (energies[count - 1] + energies[count]) / 2
    in_shell = np.abs(energies - fermi_level) < 1
    if not in_shell.any():
        return states[:, :count]
    below = states[:, energies <= fermi_level - 1]
    shell = states[:, in_shell]
    amplitudes = (waves @ shell).conj().T
    # The tilt settles ties between symmetric waves the same way on every machine.
    tilt = 1 - 1e-4 * np.linspace(0, 1, amplitudes.shape[1])
    _, pivots = scipy.linalg.qr(amplitudes * tilt, mode="r", pivoting=True)
    rotation = scipy.linalg.polar(amplitudes[:, np.sort(pivots[: shell.shape[1]])])[0]
    levels = (energies[in_shell] - fermi_level) @ np.abs(rotation) ** 2
    lowest = np.argsort(levels.round(3), kind="stable")[: count - below.shape[1]]
    return np.hstack([below, shell @ rotation[:, lowest]])
