"""Relaxation of positions, and of the cell at a pressure."""

import numpy as np
from ase import Atoms

from qmcmd.dynamics import NoisyRelaxation
from qmcmd.io.frame import Frame
from qmcmd.jobs.job import prepare
from qmcmd.jobs.run import Run

from .tasks import Options, finish, job_flow, measure, on_allocation, optimize, step_task

ANY_ERROR = 1e3  # eV/Å: the first frame takes the fewest samples


@job_flow("relax")
def relax(
    structure: str, output: str | None = None, config: str | None = None, options: Options = None
) -> str:
    """The last frame is the result. Its precision is `force_error`, or that of the preset."""
    job = prepare("relax", structure, output, config, on_allocation(options))
    atoms, settings = job.atoms, job.settings
    if settings.potential:
        with job.start() as run:
            relax_on_potential(run, atoms)
            return finish(run)
    relaxation = NoisyRelaxation(
        atoms, pressure=settings.relax.pressure, stress_error=settings.stress_error
    )
    relaxation.max_steps, relaxation.wanted_error = settings.relax.steps, ANY_ERROR
    with job.start() as run:
        for index in range(len(run.frames)):
            _leave(run, relaxation, index)
        while not relaxation.converged and len(run.frames) <= settings.relax.steps:
            optimize(run, atoms)
            advance(run, relaxation, measure(run, atoms, **relaxation.wanted_errors()))
        cell_errors = relaxation.cell_errors
        advice = relaxation.advice if relaxation.converged else None
        job.folder.note(
            summary={
                "converged": relaxation.converged,
                "positions_error": relaxation.position_errors.tolist(),
                "cell_error": None if cell_errors is None else cell_errors.tolist(),
                "advice": advice,
            }
        )
        run.say(
            f"Converged; positions are known to {relaxation.position_errors.max():.2g} Å."
            if relaxation.converged
            else f"Warning: not converged in {settings.relax.steps} steps. Raise --steps to go on."
        )
        if advice:
            run.say(f"Warning: {advice}")
        return finish(run)


@step_task("relax on the potential")
def relax_on_potential(run: Run, atoms: Atoms) -> None:
    from qmcmd.jobs import relax

    relax.relax(run, atoms)


@step_task("move nuclei and cell")
def advance(run: Run, relaxation: NoisyRelaxation, frame: Frame) -> None:
    run.store(frame)
    _leave(run, relaxation, len(run.frames) - 1)


def _leave(run: Run, relaxation: NoisyRelaxation, index: int) -> None:
    """Plan the next move from stored data alone, so that a resumed run makes the same one."""
    frame, settings = run.frames[index], run.settings
    if index == 0:
        share = frame.samples / (settings.samples or settings.sampling.samples)
        reachable = max(frame.errors["forces"].max() * np.sqrt(share), 1e-3)
        relaxation.force_error = settings.force_error or reachable
    frame.load_into(relaxation.atoms)
    relaxation.observe()
    relaxation.step()
