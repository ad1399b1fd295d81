"""A run on a potential may pass through states outside its training domain, but not stay there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms

from qmcmd.analysis.averages import is_damped
from qmcmd.dynamics.freedom import DegreesOfFreedom
from qmcmd.errors import ExtrapolationError
from qmcmd.io.frame import Frame
from qmcmd.jobs.job import Job
from qmcmd.potential.domain import FORCE, Domain, at_temperature, frame_state
from qmcmd.potential.model import OUTSIDE, Potential
from qmcmd.settings import DynamicsSettings

WINDOW = 1000.0  # fs, over which the state is averaged; the first is left to the start
SHORTEST = 100.0  # fs; a run that ends sooner has not left its start
MOST_FRAMES = 64
REMEDY = "The frames up to there are stored. `qmcmd learn --potential` extends a potential."


class Stay:
    """Watches the mean state of a running trajectory. Raises LostError."""

    def __init__(self, domain: Domain, atoms: Atoms, settings: DynamicsSettings) -> None:
        self._domain, self._atoms, self._settings = domain, atoms, settings
        self._states: list[np.ndarray] = []
        self._since: float | None = None
        self._freedom = DegreesOfFreedom(atoms, settings.temperature is not None)

    def add(self, step: int, state: np.ndarray, momenta: np.ndarray) -> None:
        if (time := step * self._settings.timestep) < WINDOW:
            return
        self._since = self._since or time
        self._states.append(_with_motion(state, self._atoms, momenta, self._freedom))
        if time >= self._since + WINDOW:
            if text := _departure(self._domain, self._atoms, self._states, self._settings):
                raise ExtrapolationError(f"Stopped at step {step}. {text}")
            self._states, self._since = [], time


def within_domain(
    potential: Potential,
    job: Job,
    frames: Sequence[Frame],
    summary: dict[str, Any],
    is_finished: bool,
) -> dict[str, Any]:
    """The `summary`, if the frames that it averages lie within the domain."""
    if not (averages := summary["averages"]):
        return summary
    atoms, settings, states = job.atoms, job.settings.md, []
    freedom = DegreesOfFreedom(atoms, settings.temperature is not None)
    # A run that has no averages yet may still have been on its way in the first half.
    first = max(averages["first_frame"], bool(averages["steps_needed"]) * (len(frames) // 2))
    for frame in frames[first :: 1 + (len(frames) - first) // MOST_FRAMES]:
        frame.load_into(atoms)
        state = frame_state(atoms, frame.estimates["forces"].mean)
        states.append(_with_motion(state, atoms, frame.momenta, freedom))
    if not (text := _departure(potential.domain, atoms, states, settings)):
        return summary
    if is_finished and (len(frames) - 1) * settings.every * settings.timestep >= SHORTEST:
        raise ExtrapolationError(f"The run gives no averages. {text}")
    return {"averages": None, "stopped": f"No averages so far. {text}"}


def _with_motion(
    state: np.ndarray, atoms: Atoms, momenta: np.ndarray, freedom: DegreesOfFreedom
) -> np.ndarray:
    return at_temperature(state, freedom.temperature(atoms.positions, momenta))


def _departure(
    domain: Domain, atoms: Atoms, states: list[np.ndarray], settings: DynamicsSettings
) -> str | None:
    if is_damped(settings):
        return None  # like a relaxation, it is meant to end colder than any label
    mean = np.mean(states, axis=0)
    mean[FORCE] = np.log(np.mean(np.exp(2 * np.array(states)[:, FORCE]))) / 2
    if not (reasons := domain.departures(atoms, mean, is_one_frame=False)):
        return None
    flags = f"--temperature {settings.temperature:g}" if settings.temperature else "--temperature T"
    flags += "" if settings.pressure is None else f" --pressure {settings.pressure:g}"
    return (
        f"{OUTSIDE.format('; '.join(reasons))} Its frames are stored. To learn this state, run "
        f"`qmcmd learn STRUCTURE {flags} --potential POTENTIAL --minutes N`."
    )
