"""One batch's energy gradient and curvature. Outliers are clipped here, and only here."""

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.kernels.placement import namespace, placed, where_the_data_is
from qmcmd.core.kernels.types import AnyArray, Array, Geometry, PyTree, State, Trial
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.optimization import regularization
from qmcmd.qmc.optimization.natural_gradient import Batch
from qmcmd.qmc.sampling.sampler import Chain, Move, Point, Sampler
from qmcmd.qmc.wavefunction.bands import BAND_PARAMETERS
from qmcmd.qmc.wavefunction.neural import NeuralWaveFunction
from qmcmd.qmc.wavefunction.orbitals import occupations
from qmcmd.qmc.wavefunction.response import band_contribution, mean_derivatives

CLIP = 8.0  # mean absolute deviations of the local energy
PROBE = 0.01  # bohr per coordinate; the finite difference that gives grad O along one direction
ROW_LIMIT = 4.0  # times the median length of a sample's row


@kernel(static=2)
def local_energies(
    trial: Trial, hamiltonian: Hamiltonian, state: State, geometry: Geometry, electrons: Array
) -> Array:
    def one(x: Array, occupation: PyTree) -> Array:
        occupied = state._replace(occupation=occupation)
        return hamiltonian.local_energy(trial, occupied, x, geometry).total

    return over_walkers(one, electrons, state.occupation, copies=hamiltonian.copies)


@kernel()
def parameter_derivatives(
    model: NeuralWaveFunction, state: State, response: PyTree, geometry: Geometry, electrons: Array
) -> Array:
    """O (W, P) = d log Psi / d(parameters)."""

    def one(x: Array, occupation: PyTree) -> PyTree:
        def log_psi(parameters: Array, bands: PyTree) -> Array:
            return model.signed_log_psi(State(parameters, bands, occupation), x, geometry)[0]

        log, pull_back = jax.vjp(log_psi, state.parameters, state.bands)
        return mean_derivatives(pull_back, log)

    direct, through_bands = over_walkers(one, electrons, state.occupation)
    if not response:
        return direct
    return direct.at[:, model.layout.span(BAND_PARAMETERS)].add(
        band_contribution(through_bands, response)
    )


@kernel(static=0)
def gram(*parts: Array) -> Array:
    rows = jnp.vstack(parts)
    return jnp.matmul(rows.T, rows)


@where_the_data_is()
def _first_of_two(occupation: PyTree) -> PyTree:
    return tuple(z[:, 0] for z in occupation)


@where_the_data_is()
def _relative(rows: AnyArray, origin: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The rows (W, P) less the origin, and the lengths of those."""
    rows = rows - origin
    return rows, namespace(rows).linalg.norm(rows, axis=1)


def _shrinkage(lengths: AnyArray, ranks: Ranks) -> np.ndarray:
    """Factors (W,) that shorten the rows of samples next to a node."""
    limit = ROW_LIMIT * float(ranks.mean([np.median(lengths := np.asarray(lengths))]))
    return limit / np.maximum(lengths, limit)


@where_the_data_is()
def _real_rows(rows: AnyArray, factors: np.ndarray) -> AnyArray:
    """Each times its factor, with any imaginary parts as further rows."""
    rows = rows * factors.astype(rows.real.dtype)[:, None]
    return namespace(rows).vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


@where_the_data_is()
def _weighted_sums(weights: np.ndarray, rows: AnyArray) -> AnyArray:
    return weights.astype(rows.dtype) @ rows


def sample_batch(
    sampler: Sampler,
    chain: Chain,
    hamiltonian: Hamiltonian,
    response: PyTree,
    ranks: Ranks,
    random: np.random.Generator,
    signs: np.ndarray,
    last_move: tuple[Point, Move] | None = None,
) -> Batch:
    """gradient = 2 Re <(E_L - E) conj(O - <O>)> on the chain's walkers.

    Given the last move and its starting point, both ends count, weighted by its acceptance.
    """
    trial, state, geometry = sampler.target
    walkers, all_walkers = len(chain.electrons), ranks.count(chain.electrons)
    points, weights = [(chain.electrons, chain.point.excitations)], np.ones(walkers)
    if last_move is not None:
        start, move = last_move
        ends = (start.electrons, start.excitations), (move.proposed, move.excitations)
        points = [(np.asarray(x), excitations) for x, excitations in ends]
        weights = 2 * np.concatenate([1 - move.probability, move.probability])

    # One of each walker's two occupations will do for a gradient.
    points = [(x, _first_of_two(occupations.draw(each, random))) for x, each in points]

    def local_energy(electrons: np.ndarray, occupation: PyTree) -> Array:
        occupied = state._replace(occupation=occupation)
        return local_energies(trial, hamiltonian, occupied, geometry, electrons)

    def derivatives(electrons: np.ndarray, occupation: PyTree) -> AnyArray:
        arguments = state._replace(occupation=occupation), response, geometry, electrons
        return placed(parameter_derivatives(trial, *arguments))

    energies = np.concatenate([local_energy(*point) for point in points])
    parts = [derivatives(*point) for point in points]
    (electrons, occupation), xp, count = points[0], namespace(parts), len(points) * all_walkers
    probe = electrons + PROBE * random.standard_normal(electrons.shape)
    changes, lengths = _relative(derivatives(probe, occupation), parts[0])
    hessian = _real_rows(changes, _shrinkage(lengths, ranks) / (PROBE * (2 * all_walkers) ** 0.5))
    overlap = []
    if found := regularization.probes(sampler, chain, random):
        probes, importance = found
        changes, _ = _relative(derivatives(probes, occupation), parts[0])
        overlap.append(_real_rows(changes, np.sqrt(importance / all_walkers)))

    energy = ranks.mean(weights * energies)
    sizes = np.abs(energies - energy)
    limit = CLIP * ranks.mean(weights * sizes) + 1e-12
    deviations = weights * (energies - energy) * limit / np.maximum(sizes, limit)
    deviations -= weights * ranks.mean(deviations)
    d_log_psi = xp.vstack(parts)
    mean = ranks.sum(_weighted_sums(np.full(len(weights), 1 / count), d_log_psi))
    d_log_psi, lengths = _relative(d_log_psi, mean)
    factors = _shrinkage(lengths, ranks)
    overlap.append(_real_rows(d_log_psi, factors / count**0.5))
    signed = np.tile(np.vstack([np.ones(walkers), signs]), len(points)) * deviations.conj()
    sums = np.asarray(_weighted_sums(signed * factors, d_log_psi)).real.astype(float)
    variance = ranks.mean(weights * np.minimum(sizes, limit) ** 2)
    gradients = 2 * ranks.sum(sums) / count
    return Batch(float(energy.real), float(variance), gradients, hessian, xp.vstack(overlap))
