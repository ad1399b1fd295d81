"""One structure: `forces` computes it, and `inspect` says what QMC would make of it."""

from pathlib import Path

from ase import Atoms

from qmcmd.core.system import System
from qmcmd.errors import InputError
from qmcmd.io.atoms import checked_system
from qmcmd.io.inspection import unit_warnings
from qmcmd.jobs.job import Job, read_frames
from qmcmd.jobs.run import Run
from qmcmd.settings import Settings


class Forces(Job):
    command, takes_dmc = "forces", True

    def compute(self, run: Run) -> None:
        if not run.frames:
            run.store(run.within_domain(*run.measure(self.atoms)))


def inspected(path: Path, settings: Settings) -> tuple[Atoms, System, list[str]]:
    """With warnings."""
    (atoms,), has_units, warnings, _ = read_frames(path, settings, takes_all=False)
    try:
        system = checked_system(atoms, settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return atoms, system, warnings + ([] if has_units else unit_warnings(atoms, system))
