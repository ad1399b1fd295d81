"""One batch's energy gradient and curvature. Outliers are tamed here, and only here."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import kernel, over_walkers
from qmcmd.hamiltonian.coulomb import Coulomb
from qmcmd.hamiltonian.kinetic import kinetic_energy
from qmcmd.parallel import Ranks
from qmcmd.sampling.chain import Chain, Move
from qmcmd.types import Array, Geometry, PyTree, State, Trial
from qmcmd.wavefunction.bands import BAND_PARAMETERS
from qmcmd.wavefunction.neural import NeuralWaveFunction
from qmcmd.wavefunction.response import band_contribution, log_derivatives

CLIP = 8.0  # mean absolute deviations of the local energy
PROBE = 0.01  # bohr per coordinate; the finite difference that gives grad O along one direction
ROW_LIMIT = 4.0  # times the median length of a sample's row


class Batch(NamedTuple):
    """Energy, variance and gradient are global; the rows are this rank's."""

    energy: float
    variance: float  # of the clipped energies
    gradient: np.ndarray  # (P,)
    rows: np.ndarray  # (rows, P): the curvature is the sum of rows^T rows over the ranks


@kernel(static=2)
def local_energies(
    trial: Trial, coulomb: Coulomb, state: State, geometry: Geometry, electrons: Array
) -> Array:
    def one(x: Array) -> Array:
        kinetic = kinetic_energy(*trial.derivatives(state, x, geometry))
        return kinetic + coulomb.evaluate(x, geometry).energy

    return over_walkers(one, electrons, laplacian=True)


@kernel()
def parameter_derivatives(
    model: NeuralWaveFunction, state: State, response: PyTree, geometry: Geometry, electrons: Array
) -> Array:
    """O (W, P) = d log Psi / d(parameters)."""

    def one(x: Array) -> PyTree:
        return log_derivatives(lambda *inputs: model.log_psi(State(*inputs), x, geometry), *state)

    direct, through_bands = over_walkers(one, electrons)
    if not response:
        return direct
    return direct.at[:, model.layout.span(BAND_PARAMETERS)].add(
        band_contribution(through_bands, response)
    )


@kernel(static=0)
def gram(rows: Array) -> Array:
    return jnp.matmul(rows.T, rows)


def _shrinkage(rows: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Factors (W, 1) that shorten the rows of samples next to a node."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    limit = ROW_LIMIT * float(ranks.mean([np.median(lengths)]))
    return limit / np.maximum(lengths, limit)


def sample_batch(
    chain: Chain,
    coulomb: Coulomb,
    response: PyTree,
    ranks: Ranks,
    last_move: tuple[np.ndarray, Move] | None = None,
) -> Batch:
    """gradient = 2 Re <(E_L - E) conj(O - <O>)> on the chain's walkers.

    Given the last move and its starting point, both ends count, weighted by its acceptance.
    """
    points, weights = [chain.electrons], np.ones(len(chain.electrons))
    if last_move is not None:
        start, move = last_move
        points = [start, move.proposed]
        weights = 2 * np.concatenate([1 - move.probability, move.probability])

    def derivatives(electrons: np.ndarray) -> np.ndarray:
        arguments = chain.trial, chain.state, response, chain.geometry, electrons
        return jax.device_get(parameter_derivatives(*arguments))

    energies = np.concatenate(
        [local_energies(chain.trial, coulomb, chain.state, chain.geometry, x) for x in points]
    )
    slopes = np.concatenate([derivatives(x) for x in points])
    walkers = len(chain.electrons)
    probe = points[0] + PROBE * chain.random.standard_normal(points[0].shape)
    rows = (derivatives(probe) - slopes[:walkers]) / (PROBE * (2 * walkers * ranks.size) ** 0.5)
    rows *= _shrinkage(rows, ranks)

    energy = ranks.mean(weights * energies)
    sizes = np.abs(energies - energy)
    limit = CLIP * ranks.mean(weights * sizes) + 1e-12
    deviations = weights * (energies - energy) * limit / np.maximum(sizes, limit)
    slopes -= ranks.mean(slopes)
    slopes *= _shrinkage(slopes, ranks)
    rows = np.vstack([rows, slopes / (len(slopes) * ranks.size) ** 0.5])
    deviations -= weights * ranks.mean(deviations)
    gradient = ranks.sum((deviations.conj().astype(slopes.dtype) @ slopes).real.astype(float))
    return Batch(
        float(energy.real),
        float(ranks.mean(weights * np.minimum(sizes, limit) ** 2)),
        2 * gradient / (len(energies) * ranks.size),
        np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows,
    )
