"""Relaxation on a learned potential. It has no noise, so ASE's L-BFGS serves."""

import itertools
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS

from qmcmd.errors import ExtrapolationError
from qmcmd.jobs.extrapolation import REMEDY
from qmcmd.jobs.run import Run
from qmcmd.jobs.source import Learned
from qmcmd.potential.calculator import LearnedCalculator
from qmcmd.potential.model import Potential
from qmcmd.settings import Settings

MEMBER_STEPS = 100  # they start beside their minima
LARGEST_FORCE, LONGEST_STEP = 0.005, 0.1  # eV / Å, and Å


def relax(run: Run, atoms: Atoms) -> None:
    """A run that resumes takes the same steps again, and stores those that are new.

    The errors are the spread of the minima of potentials that the labels support as well.
    """
    assert isinstance(run.source, Learned)
    assert run.folder is not None
    potential, settings, frames, converged = run.source.potential, run.settings, [], False
    try:
        for converged in _steps(atoms, potential, settings):  # noqa: B007
            assessment = atoms.calc.assessment()
            frames.append(assessment.frame)
            if assessment.is_extrapolating:
                raise ExtrapolationError(f"Stopped. {frames[-1].warnings[0]} {REMEDY}")
    finally:
        run.store_block(frames[len(run.frames) :])
    summary = {"converged": converged, "positions_error": None, "cell_error": None, "advice": None}
    if converged:
        ends = [atoms.copy() for _ in potential.members()]
        for end, member in zip(ends, potential.members(), strict=True):
            list(itertools.islice(_steps(end, member, settings), MEMBER_STEPS))
        moves = np.sqrt(np.mean([(end.positions - atoms.positions) ** 2 for end in ends], 0))
        cells = np.sqrt(np.mean([(end.cell.array - atoms.cell.array) ** 2 for end in ends], 0))
        summary["positions_error"] = moves.tolist()
        summary["cell_error"] = None if settings.relax.pressure is None else cells.tolist()
        run.say(f"Converged; positions are known to {moves.max():.2g} Å.")
    else:
        run.say(f"Warning: not converged in {settings.relax.steps} steps. Raise --steps to go on.")
    for warning in frames[-1].warnings:
        run.say(f"Warning: {warning}")
    run.folder.note(summary=summary)


def _steps(atoms: Atoms, potential: Potential, settings: Settings) -> Iterator[bool]:
    """At each geometry, whether it is the minimum."""
    atoms.calc, pressure = LearnedCalculator(potential, quiet=True), settings.relax.pressure
    moving = (
        atoms
        if pressure is None
        else FrechetCellFilter(atoms, scalar_pressure=pressure * units.GPa)
    )
    optimizer = LBFGS(moving, logfile=None, maxstep=LONGEST_STEP)
    yield from map(
        bool, optimizer.irun(settings.force_error or LARGEST_FORCE, settings.relax.steps)
    )
