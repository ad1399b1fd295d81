"""A closed shell's further determinants, each a pair excitation of the first.

Both spins fill the orbitals C (B, n). Determinant d puts the function v_d (B,) in the place of
their mix C u_d, for a unit vector u_d (n,):

    sum = D(C)_up D(C)_down - sum_de w_de D(C_d)_up D(C_e)_down,      C_d = C + (v_d - C u_d) u_d^T

w is symmetric, with ones on its diagonal. Its `crossed` entries excite two bonds at once, and cost
no further determinant. The length of v_d is its weight. Free orbitals under a small weight hardly
move the energy, so noise scrambles them before they are learned, and the weight falls to nothing.
"""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import lebedev_rule

from qmcmd.core.kernels.types import Array, PyTree

PAIR_COUPLING = 0.1  # Ha; a typical exchange integral, which sets the excitations' first weights
CROSSED_SCALE = 3.0  # so that a step of one size suits every parameter
DIRECTIONS = lebedev_rule(13)[0].T


def first_weights(gaps: np.ndarray) -> np.ndarray:
    """Of a pair excitation across each gap in Ha, as in a system of two levels."""
    return -PAIR_COUPLING / (gaps + np.hypot(gaps, PAIR_COUPLING))


def initial_parameters(
    energies: np.ndarray, states: np.ndarray, dipoles: np.ndarray, filled: int, count: int
) -> PyTree:
    """The `count` excitations of the largest transition dipole squared over the gap.

    It takes levels (L,), their coefficients (B, L) and the dipoles (3, L, L) between them. Mixing
    levels finds each bond of water and its antibond, where every level is spread over both bonds.
    """
    gaps = energies[filled:] - energies[:filled, None]
    couplings = dipoles[:, :filled, filled:] / np.sqrt(gaps + PAIR_COUPLING)
    starts, ends = np.zeros((count, filled)), np.zeros((count, len(energies) - filled))
    for start, end in zip(starts, ends, strict=True):
        strengths = np.linalg.norm(np.tensordot(DIRECTIONS, couplings, 1), 2, axis=(1, 2))
        dipole = DIRECTIONS[strengths.argmax()]
        for _ in range(20):  # from the nearest direction of the grid to the best one
            left, _, right = np.linalg.svd(np.tensordot(dipole, couplings, 1))
            start[:], end[:] = left[:, 0], right[0]
            dipole = start @ couplings @ end
        couplings -= dipole[:, None, None] * np.outer(start, end)
        end *= np.sqrt(-first_weights(start**2 @ gaps @ end**2))
    found = {"filled": states[:, :filled], "starts": starts, "ends": ends @ states[:, filled:].T}
    return found | {"crossed": np.zeros(count * (count - 1) // 2)}


def determinants(parameters: PyTree) -> tuple[Array, Array]:
    """Either spin's coefficients (1 + excitations, B, n), and the weights for `by_term`."""
    filled, starts, ends = (parameters[name] for name in ("filled", "starts", "ends"))
    starts = starts / jnp.linalg.norm(starts, axis=1, keepdims=True)
    excited = filled + (ends - starts @ filled.T)[:, :, None] * starts[:, None]
    weights = jnp.array([1] + [-1] * len(ends), ends.dtype)
    if len(crossed := parameters.get("crossed", ())):
        rows, columns = np.triu_indices(len(ends), 1)
        above = jnp.diag(weights / 2).at[rows + 1, columns + 1].set(-CROSSED_SCALE * crossed)
        weights = above + above.T
    return jnp.concatenate([filled[None], excited]), weights


def mixed(parameters: PyTree, mixing: np.ndarray) -> PyTree:
    """The same sum but for a factor, with C @ mixing in the place of C."""
    filled, starts, ends = (parameters[name] for name in ("filled", "starts", "ends"))
    starts = starts / np.linalg.norm(starts, axis=1, keepdims=True) @ mixing
    lengths = np.linalg.norm(starts, axis=1, keepdims=True)
    return parameters | {
        "filled": filled @ mixing,
        "starts": starts / lengths,
        "ends": ends * lengths,
    }
