"""A batch of Metropolis chains, over the compiled proposals."""

from typing import NamedTuple

import jax
import numpy as np

from qmcmd.core.kernels.placement import namespace, placed, where_the_data_is
from qmcmd.core.kernels.types import Geometry, PyTree, State, Trial
from qmcmd.core.lattice import wrap
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.sampling.hmc import Point, propose
from qmcmd.qmc.wavefunction.orbitals import occupations
from qmcmd.settings import SamplingSettings

MOST_LEAPFROG_STEPS = 24
DRIFT_LIMIT = 2.0  # times the median length of the drift of all electrons
GUIDE = 0.6  # of the median node distance, or of 1 bohr if that is less
BLOCK = 4  # moves per block of the equilibration test
MOST_BLOCKS = 60


class Move(NamedTuple):
    proposed: np.ndarray  # (W, N, 3)
    probability: np.ndarray  # (W,) of acceptance
    accepted: np.ndarray  # (W,)
    occupation: PyTree  # of the proposed walkers
    weight: np.ndarray  # (W,) of the proposed walkers; see `weight_of`


@where_the_data_is()
def select(chosen: np.ndarray, first: PyTree, second: PyTree) -> PyTree:
    """For each walker, `first` where `chosen` holds and `second` elsewhere."""
    xp = namespace(chosen, first, second)
    return jax.tree.map(
        lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


_wrapped = where_the_data_is()(wrap)


@where_the_data_is()
def weight_of(point: Point, guide: np.ndarray) -> np.ndarray:
    """w = (1 + (guide / d)^4)^(-1/2), (W,), for the node distance d = 1 / |drift| in bohr.

    A guided chain samples |Psi|^2 / w, which stays finite at a node (Attaccalite and Sorella,
    Phys. Rev. Lett. 100, 114501). There w falls as d^2, and bounds every term of a force.
    """
    return (1 + ((guide * point.drift.astype(float)) ** 2).sum((1, 2)) ** 2) ** -0.5


@where_the_data_is()
def _decided(
    start: Point, end: Point, log_ratio: np.ndarray, uniform: np.ndarray, guide: np.ndarray
) -> tuple[Point, Move]:
    """A path that ends on a node or past the range of floating point is refused."""
    xp = namespace(log_ratio)
    valid = xp.isfinite(log_ratio) & xp.isfinite(end.drift).all((1, 2))
    end = select(valid, end, start)
    weight = weight_of(end, guide)
    log_ratio = log_ratio + xp.log(weight_of(start, guide) / weight)
    probability = xp.where(valid, xp.exp(xp.minimum(log_ratio, 0)), 0)
    move = Move(end.electrons, probability, uniform < probability, end.occupation, weight)
    return select(move.accepted, end, start), move


class Chain:
    """Walkers (W, N, 3) that sample one fixed wave function, with leapfrog steps of `step` bohr.

    Paths see the sum over occupations, and each path's end draws a occupation of its own.
    """

    def __init__(
        self,
        trial: Trial,
        state: State,
        geometry: Geometry,
        electrons: np.ndarray,
        step: float,
        settings: SamplingSettings,
        random: np.random.Generator,
    ) -> None:
        self.trial, self.state, self.geometry = trial, state, geometry
        self.step, self.settings, self.random = step, settings, random
        self._longest_drift, self.guide = np.float64(1), np.float64(0)
        self.point = self.evaluate(electrons)
        self._limit_drift()

    def evaluate(self, electrons: np.ndarray) -> Point:
        """By a path of no length, which needs no kernel of its own."""
        still, zeros = np.zeros_like(electrons), np.zeros(len(electrons))
        return jax.device_get(self._propose(Point(electrons, zeros, still), still, zeros, 1)[0])

    def _limit_drift(self) -> None:
        lengths = np.linalg.norm(self.point.drift, axis=(1, 2))
        self._longest_drift = np.float64(DRIFT_LIMIT * np.median(lengths) + 1e-6)

    @property
    def electrons(self) -> np.ndarray:
        return np.asarray(self.point.electrons)

    def stay(self) -> Move:
        """Where the walkers are, as a move that is always accepted."""
        surely, point = np.ones(len(electrons := self.electrons)), self.point
        return Move(electrons, surely, surely > 0, point.occupation, weight_of(point, self.guide))

    def _propose(
        self, start: Point, momenta: np.ndarray, steps: np.ndarray, count: int
    ) -> tuple[Point, np.ndarray]:
        path = start._replace(occupation=()), momenta, steps, count, self._longest_drift
        end, log_ratio, excitations = placed(propose(self.trial, self.state, self.geometry, *path))
        drawn = tuple(occupations.draw(each, self.random) for each in excitations)
        electrons = _wrapped(end.electrons, self.geometry.cell)
        return end._replace(electrons=electrons, occupation=drawn), log_ratio

    def move(self) -> Move:
        """It stays on a GPU."""
        walkers = len(self.point.electrons)
        count = int(np.clip(round(self.settings.path_length / self.step), 2, MOST_LEAPFROG_STEPS))
        # Varied steps free a walker that sits where the usual step is always refused.
        steps = self.step * self.random.uniform(0.6, 1.3, walkers)
        steps[self.random.random(walkers) < 0.05] /= 4
        momenta = self.random.standard_normal(self.point.electrons.shape)
        proposal = self._propose(self.point, momenta, steps, count)
        self.point, move = _decided(self.point, *proposal, self.random.random(walkers), self.guide)
        return move

    def tune(self, ranks: Ranks) -> Move:
        """Move, then steer the step toward the target acceptance. Never used while measuring."""
        move, self.point = jax.device_get((self.move(), self.point))
        acceptance = ranks.mean(move.probability)
        factor = np.exp(acceptance - self.settings.acceptance)
        self.step = float(min(self.step * factor, self.settings.path_length / 2))
        self._limit_drift()
        return move

    def equilibrate(self, ranks: Ranks, guided: bool = False) -> bool:
        """Move until log |Psi|^2 stops drifting between blocks; False if it never does.

        If `guided`, it also sets the guide, and later samples count by their weights.
        """
        previous = np.asarray(self.point.log_density)
        for _ in range(MOST_BLOCKS):
            self.guide = np.float64(guided * GUIDE * min(DRIFT_LIMIT / self._longest_drift, 1))
            acceptance = np.mean([self.tune(ranks).probability for _ in range(BLOCK)], axis=0)
            change = self.point.log_density - previous
            previous = np.asarray(self.point.log_density)
            drift, error = ranks.mean_and_error(change)
            moving = ranks.mean(acceptance) > self.settings.acceptance - 0.15
            if moving and abs(drift) < 2 * error:
                # What drift is left is below the noise; one more block shrinks it further.
                for _ in range(BLOCK):
                    self.tune(ranks)
                return True
        return False
