"""One batch's energy gradient and curvature. Outliers are clipped here, and only here."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.kernels.placement import namespace, placed, where_the_data_is
from qmcmd.core.kernels.stacks import over_twists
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
    def at_twist(state: State, geometry: Geometry, electrons: Array) -> Array:
        def one(x: Array, occupation: PyTree) -> Array:
            occupied = state._replace(occupation=occupation)
            return hamiltonian.local_energy(trial, occupied, x, geometry).total

        return over_walkers(one, electrons, state.occupation, copies=hamiltonian.copies)

    return over_twists(at_twist, state, geometry, electrons)


@kernel()
def parameter_derivatives(
    model: NeuralWaveFunction, state: State, response: PyTree, geometry: Geometry, electrons: Array
) -> Array:
    """O (W, P) = d log Psi / d(parameters)."""
    return over_twists(partial(_by_parameters, model), state, geometry, response, electrons)


def _by_parameters(
    model: NeuralWaveFunction, state: State, geometry: Geometry, response: PyTree, electrons: Array
) -> Array:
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


class Evaluated(NamedTuple):
    """Of each walker, at its one or two points."""

    weights: list[np.ndarray]  # (W,)
    energies: list[AnyArray]  # (W,)
    d_log_psi: list[AnyArray]  # (W, P)
    beside: AnyArray  # (W, P): that at a PROBE from the first point
    in_vacuum: tuple[AnyArray, AnyArray] | None  # and at the vacuum probes, with their weights


def evaluated(
    sampler: Sampler,
    chain: Chain,
    hamiltonian: Hamiltonian,
    response: PyTree,
    random: np.random.Generator,
    last_move: tuple[Point, Move] | None = None,
) -> Evaluated:
    """Given the last move and its starting point, both ends count, weighted by its acceptance."""
    trial, state, geometry = sampler.target
    points, weights = [(chain.electrons, chain.point.excitations)], [np.ones(len(chain.electrons))]
    if last_move is not None:
        start, move = last_move
        ends = (start.electrons, start.excitations), (move.proposed, move.excitations)
        points = [(np.asarray(x), excitations) for x, excitations in ends]
        weights = [2 * (1 - move.probability), 2 * move.probability]

    # One of each walker's two occupations will do for a gradient.
    points = [(x, _first_of_two(occupations.draw(each, random))) for x, each in points]

    def local_energy(electrons: np.ndarray, occupation: PyTree) -> AnyArray:
        occupied = state._replace(occupation=occupation)
        return placed(local_energies(trial, hamiltonian, occupied, geometry, electrons))

    def derivatives(electrons: np.ndarray, occupation: PyTree) -> AnyArray:
        arguments = state._replace(occupation=occupation), response, geometry, electrons
        return placed(parameter_derivatives(trial, *arguments))

    (electrons, occupation), energies = points[0], [local_energy(*point) for point in points]
    parts = [derivatives(*point) for point in points]
    beside = derivatives(electrons + PROBE * random.standard_normal(electrons.shape), occupation)
    probes = regularization.probes(sampler, chain, random)
    in_vacuum = (derivatives(probes[0], occupation), probes[1]) if probes else None
    return Evaluated(weights, energies, parts, beside, in_vacuum)


def sample_batch(found: Evaluated, signs: np.ndarray, ranks: Ranks) -> Batch:
    """gradient = 2 Re <(E_L - E) conj(O - <O>)> on the walkers of one twist."""
    weights, energies = np.concatenate(found.weights), np.concatenate(found.energies)
    parts, walkers, all_walkers = found.d_log_psi, len(found.beside), ranks.count(found.beside)
    xp, count = namespace(parts), len(parts) * all_walkers
    changes, lengths = _relative(found.beside, parts[0])
    hessian = _real_rows(changes, _shrinkage(lengths, ranks) / (PROBE * (2 * all_walkers) ** 0.5))
    overlap = []
    if found.in_vacuum:
        probed, importance = found.in_vacuum
        changes, _ = _relative(probed, parts[0])
        overlap.append(_real_rows(changes, np.sqrt(np.asarray(importance) / all_walkers)))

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
    signed = np.tile(np.vstack([np.ones(walkers), signs]), len(parts)) * deviations.conj()
    sums = np.asarray(_weighted_sums(signed * factors, d_log_psi)).real.astype(float)
    variance = ranks.mean(weights * np.minimum(sizes, limit) ** 2)
    gradients = 2 * ranks.sum(sums) / count
    return Batch(float(energy.real), float(variance), gradients, hessian, xp.vstack(overlap))
