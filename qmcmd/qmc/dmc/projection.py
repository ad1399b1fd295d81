"""The correction from VMC to the limit of the wave function's nodes, with nothing to tune.

Each round has independent replicas: two at a short time step, one at a long one, and for a cell two
more at a larger and a smaller volume. So ranks need only gather their results, and a checkpoint
only keep them. The correction is extrapolated linearly to a time step of zero. Its derivative in
the volume corrects the pressure, which so includes the motion of the nodes.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels import compiler
from qmcmd.core.lattice import volume, wigner_seitz_radius
from qmcmd.core.progress import Event
from qmcmd.core.system import System
from qmcmd.errors import CalculationError
from qmcmd.qmc.dmc.replica import BURN_IN, LENGTH, TIMES, Replicas
from qmcmd.qmc.dmc.walk import STEPS_AT_ONCE
from qmcmd.qmc.observables.measurement import Measurement, Projection
from qmcmd.qmc.vmc.state import Context, VMCState

SHORTER, SCALE = 3, 0.03  # the long time step over the short one; the change of all lengths
# Each replica of a round: the divisor of its time step, and the sign of that change.
ROUND = (SHORTER, 0), (SHORTER, 0), (1, 0), (1, 1), (1, -1)
REFUSED, LONGEST_STEP = 0.1, 0.04  # of the moves at the long time step; 1 / Ha
STEPS_PER_SAMPLE = 4  # of VMC
FEWEST_ROUNDS, USUAL_ROUNDS, GPU_ROUNDS = 5, 16, 32
MOLECULES_TIME, LONGEST_TIME = 6.0, 100.0  # of the projection, in 1 / Ha
SETTLED = 0.05  # of the correction, which the second half of that time may add
WIDEST_WEIGHTS = 2.2  # the variance of log w


class Progress(NamedTuple):
    """Of one geometry's projection."""

    timestep: float  # the long one, in 1 / Ha
    time: float  # of the projection
    walkers: int  # of a replica
    rounds: int
    results: np.ndarray  # (replicas so far, times): their corrections in Ha, round by round


def project(vmc: VMCState, context: Context, done: Progress | None = None) -> Iterator[Progress]:
    """After each round of every rank. The last is complete, and has converged."""
    system, ranks = vmc.setup.system, context.ranks
    key, size = int(ranks.broadcast(context.random.integers(2**63))), _round_size(system)
    at_once = _rounds_at_once(context)
    yield (done := done or _first(vmc, context, key))
    while (count := len(done.results)) < (total := size * done.rounds):
        first, mine = count // size + ranks.rank * at_once, []
        turns = range(first, first + at_once)
        for place in range(size * (first < done.rounds)):
            event = Event("", "projecting", min(count + place * ranks.size * at_once, total), total)
            mine.append(_corrections(vmc, context, done, key, turns, place, event))
        by_round = [row for rows in zip(*mine, strict=True) for row in rows]
        found = [each for part in ranks.gather(by_round) for each in part][: total - count]
        done = done._replace(results=np.vstack([done.results, found]))
        # A look after the first rounds spares a hopeless plan the rest.
        if count < size * FEWEST_ROUNDS <= len(done.results) or len(done.results) == total:
            done = _revised(done, system, context)
        yield done


def _rounds_at_once(context: Context) -> int:
    """Of a rank. One replica's few walkers would leave a GPU idle."""
    on_gpus = all(context.ranks.gather(bool(compiler.gpu_memory())))
    return GPU_ROUNDS if on_gpus else 1


def _round_size(system: System) -> int:
    return len(ROUND) if system.cell is not None else 3


def _corrections(
    vmc: VMCState,
    context: Context,
    plan: Progress,
    key: int,
    turns: range,
    place: int,
    event: Event,
) -> np.ndarray:
    """The two volumes of a round share their twist and their random numbers."""
    divisor, sign = ROUND[place]
    stream, weights = (min(place, 3), plan.walkers, round(100 * plan.time)), vmc.setup.weights
    randoms = [np.random.default_rng([key, turn, *stream]) for turn in turns]
    replicas = Replicas(vmc, randoms, lambda: context.report(event))
    twists = [int(random.choice(len(weights), p=weights)) for random in randoms]
    start = replicas.start(twists, plan.walkers, 1 + sign * SCALE)
    return replicas.corrections(start, plan.timestep / divisor, plan.timestep, plan.time)


def _first(vmc: VMCState, context: Context, key: int) -> Progress:
    """A cell's slowest excitations go as 1 / rs^2, and refusals as the time step to the 3/2."""
    system, time, timestep = vmc.setup.system, MOLECULES_TIME, LONGEST_STEP / 2
    if system.cell is not None:
        rs = wigner_seitz_radius(system.cell, sum(ion.valence for ion in system.ions))
        time = float(np.clip(1.2 * rs**2, 1.5, MOLECULES_TIME))
    event = Event("choosing the time step", "projecting", 0, 1)
    randoms = [np.random.default_rng([key, context.ranks.rank])] * _rounds_at_once(context)
    replicas = Replicas(vmc, randoms, lambda: context.report(event))
    # With the walkers of a usual plan, so that no further kernel is compiled.
    walkers = _planned(timestep, time, system, context).walkers
    target, electrons = replicas.start([0] * len(randoms), walkers)
    for _ in range(4):
        trial = replicas.walk((target, electrons), timestep, 1.9 * STEPS_AT_ONCE * timestep)
        electrons, refused = trial.electrons, context.ranks.mean(1 - trial.acceptance) + 1e-9
        timestep = min(timestep * np.clip(REFUSED / refused, 0.1, 3) ** (2 / 3), LONGEST_STEP)
    return _planned(float(timestep), time, system, context, walkers)


def _planned(
    timestep: float, time: float, system: System, context: Context, walkers: int | None = None
) -> Progress:
    """With about as many steps as the measurement's samples allow."""
    settings, at_once = context.settings, context.ranks.size * _rounds_at_once(context)
    allowed = STEPS_PER_SAMPLE * (settings.samples or settings.sampling.samples)
    lengths = sum(BURN_IN + LENGTH * divisor for divisor, _ in ROUND[: _round_size(system)])
    walks = allowed / (lengths * time / timestep)
    walkers = walkers or 2 ** max(int(math.log2(walks / max(USUAL_ROUNDS, at_once))), 1)
    rounds = at_once * math.ceil(max(walks / walkers, FEWEST_ROUNDS) / at_once)
    return Progress(timestep, time, walkers, rounds, np.zeros((0, len(TIMES))))


def _revised(done: Progress, system: System, context: Context) -> Progress:
    """A new plan, if the weights spread too widely for its walkers or its time is too short."""
    centre = _by_round(done, system)[:, :3].reshape(-1, len(TIMES))
    (correction, _), (late, error) = Estimate.of(centre[:, -1]), _late_part(centre)
    spread = 2 * done.time * abs(correction)  # the variance of log w
    if not spread <= WIDEST_WEIGHTS:
        raise CalculationError(
            f"The weights of --dmc degenerate: the wave function is {abs(correction):.2g} Ha or "
            f"more above its limit, and {WIDEST_WEIGHTS / 2 / done.time:.2g} Ha can be projected "
            "out. Optimise it for longer, or take a smaller system."
        )
    # The jackknife leaves a bias of the second order in exp(spread) / walkers.
    if (needed := math.exp(2 * spread)) > 2 * done.walkers:
        return _planned(
            done.timestep, done.time, system, context, 2 ** math.ceil(math.log2(needed))
        )
    if abs(late) <= max(3 * error, SETTLED * abs(correction)):
        return done
    if 2 * done.time > LONGEST_TIME:
        raise CalculationError(
            f"The energy of --dmc still falls after a projection time of {done.time:g} / Ha, so "
            "the wave function holds a low excited state. Optimise it for longer."
        )
    return _planned(done.timestep, 2 * done.time, system, context, done.walkers)


def _by_round(done: Progress, system: System) -> np.ndarray:
    return done.results.reshape(-1, _round_size(system), len(TIMES))


def _late_part(corrections: np.ndarray) -> Estimate:
    return _mean(corrections[:, -1] - corrections[:, -2])


def _mean(values: np.ndarray) -> Estimate:
    """With the variance of Student's distribution, since the replicas may be few."""
    mean, error = Estimate.of(values)
    return Estimate(mean, error * np.sqrt((len(values) - 1) / (len(values) - 3)))


def _beyond_noise(estimate: Estimate) -> float:
    return float(np.sqrt(max(estimate.mean**2 - estimate.error**2, 0)))


def corrected(result: Measurement, done: Progress, system: System) -> Measurement:
    """The error has half of the step's extrapolation, and all that the time's second half added."""
    rounds, reach = _by_round(done, system), 1 / (SHORTER - 1)
    short, long = _mean(rounds[:, :2].reshape(-1, len(TIMES))), _mean(rounds[:, 2])
    (near, near_error), (far, far_error) = np.array([short, long])[..., -1]
    shift = Estimate(near - far, np.hypot(near_error, far_error)).scaled(reach)
    late = _late_part(rounds[:, :3].reshape(-1, len(TIMES)))
    errors = (
        (1 + reach) * near_error,
        reach * far_error,
        _beyond_noise(shift) / 2,
        _beyond_noise(late),
    )
    correction = Estimate(near + shift.mean, np.linalg.norm(errors))
    by_step = Estimate(*np.transpose([correction, (near, near_error), (far, far_error)]))
    steps = done.timestep * np.array([0, 1 / SHORTER, 1])
    projection = Projection(done.time * TIMES, short, steps, by_step)
    result = replace(result, dmc_energy=_added(result.energy, correction), projection=projection)
    if system.cell is None or result.pressure is None:
        return result
    change = volume(system.cell) * ((1 + SCALE) ** 3 - (1 - SCALE) ** 3)
    pressure = _mean(rounds[:, 4, -1] - rounds[:, 3, -1]).scaled(1 / change)
    return replace(result, dmc_pressure=_added(result.pressure, pressure))


def _added(first: Estimate, second: Estimate) -> Estimate:
    return Estimate(first.mean + second.mean, np.hypot(first.error, second.error))
