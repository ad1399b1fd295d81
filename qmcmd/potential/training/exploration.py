"""The next frame to label: the one of a short trajectory that the potential knows least."""

import contextlib

import numpy as np
from ase import Atoms, units
from threadpoolctl import threadpool_limits

from qmcmd.dynamics.loop import Stepper, integrate
from qmcmd.errors import ExtrapolationError
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import bond_radii
from qmcmd.potential.model import WARNING_UNCERTAINTY, Potential
from qmcmd.potential.source import PotentialSource
from qmcmd.settings import DynamicsSettings, LearningSettings

LOOK_EVERY = 10  # steps
HOTTEST = 15, 1.0  # an atom with over so many T plus so many eV is falling into a hole
FRICTION = 0.05  # 1 / fs: a refit may release much heat
FIRST_SHAKE = 0.15  # bond radii


@threadpool_limits.wrap(limits=1, user_api="blas")
def next_to_label(
    structures: list[Atoms],
    frames: list[Frame],
    potential: Potential | None,
    learn: LearningSettings,
    md: DynamicsSettings,
    seed: int,
    ahead: int = 0,
) -> Atoms:
    """Each structure at each temperature is a chain, which goes on from its own last label.

    The chains take turns, so the stored `frames` are all the state that there is. `ahead`
    counts the frames that are being labelled beside this one, and will be stored before it.
    """
    temperatures, index = learn.temperatures, len(frames) + ahead
    chains = len(structures) * len(temperatures)
    turn, place = divmod(index % chains, len(structures))
    atoms = structures[place].copy()
    if potential is None or index < len(structures):
        # A potential may destroy a phase that it has not seen. A perfect crystal has no forces.
        normal = np.random.default_rng([seed, 3, index]).standard_normal((len(atoms), 3))
        widths = FIRST_SHAKE * bond_radii(atoms.numbers)[:, None]
        atoms.set_positions(atoms.positions + widths * normal)
        return atoms
    if earlier := [frame for frame in frames[index % chains :: chains] if not frame.failure]:
        earlier[-1].load_into(atoms)
    atoms.set_momenta(np.zeros((len(atoms), 3)))
    kelvin = temperatures[(turn + place) % len(temperatures)]
    changes = {"temperature": kelvin, "friction": md.friction or FRICTION}
    stepper = Stepper(atoms, md.model_copy(update=changes), seed, 4, index)
    return _least_known(stepper, potential, learn.steps)


def _least_known(stepper: Stepper, potential: Potential, steps: int) -> Atoms:
    """Of the second half, so that the chain moves on; or the first frame that is very uncertain."""
    atoms, before, candidates = stepper.atoms, stepper.atoms.copy(), []
    with contextlib.suppress(ExtrapolationError):
        for evaluation in integrate(stepper, PotentialSource(potential), steps - 1):
            if is_falling(atoms, stepper.settings.temperature or 0):
                break
            before = stepper.sampled()
            if stepper.step % LOOK_EVERY == 0:
                if (uncertainty := evaluation.assess().uncertainty).max() > 2 * WARNING_UNCERTAINTY:
                    break
                candidates.append((np.mean(uncertainty**2), before))
        else:
            return max(candidates[len(candidates) // 2 :], key=lambda each: each[0])[1]
    return before


def is_falling(atoms: Atoms, kelvin: float) -> bool:
    kinetic = np.sum(atoms.get_momenta() * atoms.get_velocities(), 1) / 2
    return bool(kinetic.max() > HOTTEST[0] * units.kB * kelvin + HOTTEST[1])
