"""Surrogate transitions, also known as delayed acceptance, for large cells.

With backflow, a move of one electron costs a whole Psi. So one-electron Metropolis sweeps sample a
Slater-Jastrow density without it,

    sigma = exp(2 J) prod_spins det(A A^+),       A = (the bands, a floor) at the electrons,

and their end is accepted with the ratio of |Psi|^2 / sigma. That is exact for any sigma, provided
that the sweeps are reversible. Each is, since it ends by reversing the electrons' order, and they
go through the spins in a palindrome.

The sweeps move one of sigma's determinants, drawn by Gibbs sampling. A walker would stick where
sigma is far below |Psi|^2. So the floor, two faint plane waves, fills in the nodes of sigma, and
every few moves one of Hamiltonian Monte Carlo frees it from any other such place.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from qmcmd.core.kernels.arrays import expand, materialise, product
from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.kernels.placement import placed, where_the_data_is
from qmcmd.core.kernels.stacks import over_twists
from qmcmd.core.kernels.types import AnyArray, Array, Geometry, PyTree, State, with_precision
from qmcmd.qmc.sampling.hmc import HamiltonianMonteCarlo
from qmcmd.qmc.sampling.pair_jastrow import SAME, PairJastrow, coarse_blocks, fit
from qmcmd.qmc.sampling.sampler import (
    Chain,
    Move,
    Point,
    Target,
    metropolis,
    select,
    typical_drift,
)
from qmcmd.qmc.wavefunction.determinants import Block, excite, invert
from qmcmd.qmc.wavefunction.neural import NeuralWaveFunction

FLOOR = 0.15  # of the highest occupied band's amplitude
PALINDROME = 0, 1, 1, 0  # the spins of a move's sweeps
STEPS = 0.2, 1.0  # the range of an electron's step, in rs; short ones move it off a nucleus
FREE_MOVES = 3
HAMILTONIAN_EVERY = 8  # moves
LEAPFROG_STEP, LEAPFROG_STEPS = 0.8, 4  # of the median node distance


class SurrogateSweeps(NamedTuple):
    """For a neural wave function in a cell. The chain holds the coefficients of J."""

    hamiltonian: HamiltonianMonteCarlo
    acceptance: float = 0.25  # it falls as the cell grows, and is 0.7 at 128 atoms

    @property
    def target(self) -> Target:
        return self.hamiltonian.target

    def init(self, electrons: np.ndarray, step: float, random: Generator) -> Chain:
        chain = self.hamiltonian.init(electrons, step, random)
        return chain._replace(fitted=fit(self.target, chain.point))

    def burn_in(self, chain: Chain, random: Generator) -> Chain:
        """Sample sigma itself. Far from equilibrium it is no guide to Psi."""
        for _ in range(FREE_MOVES):
            end = self._propose(chain, random)[0]
            is_finite = np.isfinite(np.asarray(end.drift)).all((1, 2))
            chain = chain._replace(point=select(is_finite, end, chain.point))
        return self.adapt(chain._replace(fitted=fit(self.target, chain.point)), 1)

    def step(self, chain: Chain, random: Generator) -> tuple[Chain, Move]:
        chain, start = chain._replace(moves=chain.moves + 1), chain.point
        if chain.moves % HAMILTONIAN_EVERY == 0:
            step = LEAPFROG_STEP / float(chain.typical_drift)
            short = self.hamiltonian._replace(path_length=LEAPFROG_STEPS * step)
            return short.step(chain._replace(step=step), random)
        end, of_sigma = self._propose(chain, random)
        log_ratio = _log_ratio(start, end, of_sigma)
        point, move = metropolis(start, end, log_ratio, random.random(len(log_ratio)), chain.guide)
        return chain._replace(point=point), move

    def adapt(self, chain: Chain, acceptance: float) -> Chain:
        return chain._replace(typical_drift=typical_drift(chain.point))

    def _propose(self, chain: Chain, random: Generator) -> tuple[Point, AnyArray]:
        seeds = random.integers(2**63, size=len(electrons := chain.point.electrons))
        end, of_sigma = placed(sweep(*self.target, chain.fitted, electrons, seeds))
        return self.hamiltonian.evaluate(end), of_sigma


@where_the_data_is()
def _log_ratio(start: Point, end: Point, of_sigma: AnyArray) -> AnyArray:
    return end.log_density - start.log_density - of_sigma


@kernel()
def sweep(
    model: NeuralWaveFunction,
    state: State,
    geometry: Geometry,
    coefficients: Array,
    electrons: Array,
    seeds: Array,
) -> tuple[Array, Array]:
    """Where each walker's sweeps end, (W, N, 3), and the change of log sigma, (W,)."""
    return over_twists(partial(_sweeps, model, coefficients), state, geometry, electrons, seeds)


def _sweeps(
    model: NeuralWaveFunction,
    coefficients: Array,
    state: State,
    geometry: Geometry,
    electrons: Array,
    seeds: Array,
) -> tuple[Array, Array]:
    rounded = with_precision((geometry, coefficients), model.settings.precision)
    jastrow = PairJastrow(model, *rounded)
    blocks = [_with_floor(b, model) for b in coarse_blocks(model, state, electrons[0], geometry)]

    def of_walker(x: Array, seed: Array) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.key(seed), len(blocks) + len(PALINDROME))
        orbitals = [_orbitals(block, x[block.rows]) for block in blocks]
        logs, excitations, _ = zip(*map(excite, orbitals), strict=True)
        occupied = list(map(_drawn_occupation, excitations, keys))

        def of_spin(spin: int, key: Array, x: Array, orbitals: list[Array]) -> PyTree:
            own = blocks[spin], orbitals[spin], occupied[spin]
            x, moved, gain = _sweep_spin(jastrow, x, *own, key)
            return (x, [*orbitals[:spin], moved, *orbitals[spin + 1 :]]), gain

        branches = [partial(of_spin, spin) for spin in range(len(blocks))]
        (x, orbitals), gains = jax.lax.scan(
            lambda walker, turn: jax.lax.switch(turn[0], branches, turn[1], *walker),
            (x, orbitals),
            (np.array(PALINDROME) % len(blocks), keys[len(blocks) :]),
        )
        return x, 2 * (gains.sum() + sum(excite(each)[0] for each in orbitals) - sum(logs))

    return over_walkers(of_walker, electrons, seeds)


def _with_floor(block: Block, model: NeuralWaveFunction) -> Block:
    (bands,), count = block.coefficients, len(range(sum(model.orbitals.spins))[block.rows])
    shortest = np.arange(len(bands))[:, None] == [len(bands) // 2, len(bands) - 1]
    floor = FLOOR * jnp.linalg.norm(bands[:, count - 1]) * shortest
    return block._replace(coefficients=jnp.hstack([bands, floor])[None])


def _orbitals(block: Block, electrons: Array) -> Array:
    functions = block.basis(electrons.astype(block.coefficients.real.dtype))
    return expand(functions, block.coefficients)[0]


def _drawn_occupation(excitations: Array, key: Array) -> Array:
    """The n columns of A, with a chance that goes as their |det|^2, from U = M^-1 E (n, spare).

    The empty ones are a determinantal point process on the null space (-U, 1), drawn in turn.
    """
    count, spare = excitations.shape
    null = jnp.vstack([-with_precision(excitations, "float64"), jnp.eye(spare)])

    def emptied(carry: PyTree, uniform: Array) -> tuple[PyTree, None]:
        dual, is_full = carry
        chances = jnp.maximum(jnp.sum(dual * null.conj(), 1).real, 0) * is_full
        sums = jnp.cumsum(chances)
        index = jnp.argmax(sums > uniform * sums[-1])
        dual -= jnp.outer(jnp.sum(dual * null[index].conj(), 1), dual[index]) / chances[index]
        return (dual, is_full & (np.arange(count + spare) != index)), None

    first = null @ invert(null.conj().T @ null)[2], jnp.ones(count + spare, bool)
    (_, is_full), _ = jax.lax.scan(emptied, first, jax.random.uniform(key, (spare,)))
    return jnp.argsort(~is_full)[:count]


def _sweep_spin(
    jastrow: PairJastrow,
    electrons: Array,
    block: Block,
    orbitals: Array,
    occupied: Array,
    key: Array,
) -> tuple[Array, Array, Array]:
    """The electrons, this spin's orbitals and the change of J, after each has tried a move."""
    old, dtype = electrons[block.rows], orbitals.real.dtype
    count, (for_moves, for_chances) = len(old), jax.random.split(key)
    lengths, chances = jax.random.uniform(for_chances, (2, count), dtype)
    lengths = jastrow.rs * (STEPS[0] + (STEPS[1] - STEPS[0]) * lengths)
    new = old + lengths[:, None] * jax.random.normal(for_moves, old.shape, dtype)
    moved = _orbitals(block, new)
    ratios = product(moved[:, occupied], invert(orbitals[:, occupied])[2])

    both = jnp.vstack([old, new]).astype(dtype)
    others = jnp.delete(electrons, block.rows, 0).astype(dtype)
    u = jastrow.between(SAME, both).reshape(2, count, 2, count)
    u = jnp.where(np.eye(count, dtype=bool)[:, None], 0, u)
    alone = jastrow.felt(both, others).reshape(2, count) + u[0].sum(0)
    gains, coupling = alone[1] - alone[0], u[1, :, 1] - u[1, :, 0] - u[0, :, 1] + u[0, :, 0]

    taken = _eliminated(ratios, *materialise((gains, coupling, jnp.log(chances))))
    gain = taken @ (gains + taken @ coupling / 2)
    electrons = electrons.at[block.rows].set(jnp.where(taken[:, None], new, old)[::-1])
    return electrons, jnp.where(taken[:, None], moved, orbitals)[::-1], gain


def _eliminated(ratios: Array, gains: Array, coupling: Array, thresholds: Array) -> Array:
    """Which moves are accepted, (n,). Each is a step of Gaussian elimination on the `ratios`.

    With row j replaced by the trial row i, the determinant changes by ratios_ij. Move i changes J
    by gains_i, and by coupling_ji more once move j has been made.
    """

    def attempt(carry: PyTree, index: Array) -> tuple[PyTree, Array]:
        (real, imag), gains = carry
        row, column = (
            jax.lax.complex(real[each], imag[each]) for each in (np.s_[index], np.s_[:, index])
        )
        pivot = row[index]
        is_taken = jnp.log(pivot.real**2 + pivot.imag**2) + 2 * gains[index] > thresholds[index]
        column = jnp.where(is_taken, column / pivot, 0)
        a, b, c, d = materialise((column.real[:, None], column.imag[:, None], row.real, row.imag))
        parts = real - a * c + b * d, imag - a * d - b * c
        return (parts, gains + is_taken * coupling[index]), is_taken

    return jax.lax.scan(attempt, ((ratios.real, ratios.imag), gains), jnp.arange(len(gains)))[1]
