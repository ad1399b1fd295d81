"""What a Markov chain sampler is, and how any sampler is tuned and equilibrated.

A sampler holds no state: `init` and `step` take a `Chain` and return the next.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from numpy.random import Generator

from qmcmd.core.kernels.placement import namespace, where_the_data_is
from qmcmd.core.kernels.types import AnyArray, Geometry, PyTree, State, Trial
from qmcmd.core.ranks import Ranks

GUIDE = 0.6  # of the median node distance, or of 1 bohr if that is less
BLOCK, MOST_BLOCKS = 4, 60  # moves per block of the equilibration test, and blocks


class Target(NamedTuple):
    """The wave function whose |Psi|^2, summed over occupations, is sampled."""

    trial: Trial
    state: State
    geometry: Geometry


class Point(NamedTuple):
    electrons: AnyArray  # (W, N, 3)
    log_density: AnyArray  # (W,): log |Psi|^2, summed over occupations
    drift: AnyArray  # (W, N, 3): half its gradient
    excitations: PyTree = ()  # from which `occupations.draw` gives these electrons an occupation


class Move(NamedTuple):
    proposed: AnyArray  # (W, N, 3)
    probability: np.ndarray  # (W,) of acceptance
    accepted: np.ndarray  # (W,)
    excitations: PyTree  # of the proposed walkers
    weight: np.ndarray  # (W,) of the proposed walkers; see `weight_of`


class Chain(NamedTuple):
    """The state of W independent Markov chains."""

    point: Point
    step: float  # in bohr
    typical_drift: float  # the median length of the drift of all electrons, in 1 / bohr
    guide: float = np.float64(0)  # in bohr; see `weight_of`
    fitted: PyTree = ()  # whatever else the sampler has tuned
    moves: int = 0  # counted by a sampler that takes turns with another

    @property
    def electrons(self) -> np.ndarray:
        return np.asarray(self.point.electrons)

    def stay(self) -> Move:
        """Where the walkers are, as a move that is always accepted."""
        return _staying(self.point, self.guide)


class Sampler(Protocol):
    @property
    def target(self) -> Target: ...

    @property
    def acceptance(self) -> float:
        """The rate at which `adapt` aims."""

    def init(self, electrons: np.ndarray, step: float, random: Generator) -> Chain: ...

    def burn_in(self, chain: Chain, random: Generator) -> Chain:
        """Bring the walkers from anywhere to where `step` can move them."""

    def step(self, chain: Chain, random: Generator) -> tuple[Chain, Move]:
        """One move of every walker, in detailed balance with |Psi|^2 / w."""

    def adapt(self, chain: Chain, acceptance: float) -> Chain:
        """After a move with this mean acceptance. It breaks detailed balance."""


@where_the_data_is()
def select(chosen: np.ndarray, first: PyTree, second: PyTree) -> PyTree:
    """For each walker, `first` where `chosen` holds and `second` elsewhere."""
    xp = namespace(chosen, first, second)
    return jax.tree.map(
        lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


@where_the_data_is()
def weight_of(point: Point, guide: float) -> Any:
    """w = (1 + (guide / d)^4)^(-1/2), (W,), for the node distance d = 1 / |drift| in bohr.

    A guided chain samples |Psi|^2 / w, which stays finite at a node (Attaccalite and Sorella,
    Phys. Rev. Lett. 100, 114501). There w falls as d^2, and bounds every term of a force.
    """
    return (1 + ((guide * point.drift.astype(float)) ** 2).sum((1, 2)) ** 2) ** -0.5


@where_the_data_is()
def _staying(point: Point, guide: float) -> Move:
    surely = namespace(point).ones(len(point.electrons))
    return Move(point.electrons, surely, surely > 0, point.excitations, weight_of(point, guide))


def typical_drift(point: Point) -> float:
    return np.float64(np.median(np.linalg.norm(np.asarray(point.drift), axis=(1, 2))) + 5e-7)


@where_the_data_is()
def metropolis(
    start: Point, end: Point, log_ratio: np.ndarray, uniform: np.ndarray, guide: float
) -> tuple[Point, Move]:
    """A move that ends on a node or past the range of floating point is refused."""
    xp = namespace(log_ratio)
    valid = xp.isfinite(log_ratio) & xp.isfinite(end.drift).all((1, 2))
    end = select(valid, end, start)
    weight = weight_of(end, guide)
    log_ratio = log_ratio + xp.log(weight_of(start, guide) / weight)
    probability = xp.where(valid, xp.exp(xp.minimum(log_ratio, 0)), 0)
    move = Move(end.electrons, probability, uniform < probability, end.excitations, weight)
    return select(move.accepted, end, start), move


def tune(sampler: Sampler, chain: Chain, ranks: Ranks, random: Generator) -> tuple[Chain, Move]:
    """A move that adapts the step. Never used while measuring."""
    chain, move = sampler.step(chain, random)
    move = move._replace(probability=np.asarray(move.probability))
    return sampler.adapt(chain, ranks.mean(move.probability)), move


def equilibrate(
    sampler: Sampler, chain: Chain, ranks: Ranks, random: Generator, is_guided: bool = False
) -> tuple[Chain, bool]:
    """Move until log |Psi|^2 stops drifting between blocks; False if it never does."""
    chain = sampler.burn_in(chain, random)
    for _ in range(MOST_BLOCKS):
        guide = np.float64(is_guided * GUIDE * min(1 / chain.typical_drift, 1))
        before, acceptance = np.asarray(chain.point.log_density), []
        chain = chain._replace(guide=guide)
        for _ in range(BLOCK):
            chain, move = tune(sampler, chain, ranks, random)
            acceptance.append(move.probability)
        change, error = ranks.mean_and_error(np.asarray(chain.point.log_density) - before)
        is_moving = ranks.mean(np.mean(acceptance, axis=0)) > sampler.acceptance - 0.15
        if is_moving and abs(change) < 2 * error:
            for _ in range(BLOCK):  # what drift is left is below the noise, and shrinks further
                chain, _ = tune(sampler, chain, ranks, random)
            return chain, True
    return chain, False
