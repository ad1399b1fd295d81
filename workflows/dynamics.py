"""Molecular dynamics: optimise, measure, move."""

import dataclasses

import numpy as np
from ase import Atoms, units

from qmcmd.dynamics import DampedVerlet, NoisyLangevin, langevin
from qmcmd.dynamics.integrator import Integrator
from qmcmd.inputs.config import Settings
from qmcmd.jobs.job import prepare
from qmcmd.jobs.run import Run
from qmcmd.storage.frame import Frame

from .tasks import Options, finish, job_flow, measure, on_allocation, optimize, step_task


@job_flow("md")
def md(
    structure: str,
    output: str | None = None,
    config: str | None = None,
    options: Options = None,
    more_steps: int | None = None,
) -> str:
    """Damped velocity Verlet, or Langevin dynamics if `md.temperature` is set.

    With `more_steps`, stop after that many new frames: a schedule then continues the trajectory.
    """
    job = prepare("md", structure, output, config, on_allocation(options))
    atoms, last = job.atoms, job.settings.md.steps or 0
    dynamics = _integrator(atoms, job.settings)
    with job.start() as run:
        for index in range(len(run.frames))[-langevin.MEMORY :]:
            _leave(run, dynamics, index)
        for _ in range(len(run.frames), last + 1)[:more_steps]:
            optimize(run, atoms)
            advance(run, dynamics, measure(run, atoms))
        if isinstance(dynamics, NoisyLangevin):
            job.folder.note(
                summary={"noise_share": dynamics.noise_share, "advice": dynamics.advice}
            )
            run.say(f"Force noise causes {dynamics.noise_share:.1%} of the friction.")
        return finish(run)


@step_task("move nuclei")
def advance(run: Run, dynamics: Integrator, frame: Frame) -> None:
    """End the step that led to this frame, store the frame, and begin the next step."""
    frame.load_into(dynamics.atoms)
    if run.frames:
        dynamics.end_step()
    run.store(dataclasses.replace(frame, momenta=dynamics.atoms.get_momenta()))
    _leave(run, dynamics, len(run.frames) - 1)


def _leave(run: Run, dynamics: Integrator, index: int) -> None:
    """Begin a step from stored data alone, so that a resumed run takes the same one."""
    run.frames[index].load_into(dynamics.atoms)
    if not isinstance(dynamics, NoisyLangevin):
        dynamics.begin_step()
        return
    dynamics.rng, advised = np.random.default_rng([run.settings.seed, 1, index]), dynamics.advice
    dynamics.begin_step()
    if dynamics.advice and not advised:
        run.say(f"Warning: {dynamics.advice}")


def _integrator(atoms: Atoms, settings: Settings) -> Integrator:
    timestep, temperature = settings.md.timestep * units.fs, settings.md.temperature
    friction = settings.md.friction
    if friction is None:
        friction = 0.2 if temperature is None else 0.02
    if temperature is None:
        return DampedVerlet(atoms, timestep, friction / units.fs)
    random = np.random.default_rng([settings.seed, 2])
    if not atoms.get_momenta().any():
        normal = random.standard_normal((len(atoms), 3))
        atoms.set_momenta(normal * np.sqrt(units.kB * temperature * atoms.get_masses())[:, None])
    return NoisyLangevin(
        atoms, timestep, temperature_K=temperature, friction=friction / units.fs, rng=random
    )
