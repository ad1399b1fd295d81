"""The equation of state."""

import numpy as np
from ase.units import GPa

from qmcmd.analysis.equation_of_state import fitted_pressure
from qmcmd.core.estimate import Estimate
from qmcmd.jobs.defaults import scaled
from qmcmd.jobs.job import prepare

from .tasks import Options, finish, job_flow, measure, on_allocation, optimize


@job_flow("eos")
def eos(
    structure: str, output: str | None = None, config: str | None = None, options: Options = None
) -> str:
    """Energy and direct pressure at each of `eos.scales`, beside the slope of the energies."""
    job = prepare("eos", structure, output, config, on_allocation(options))
    cells = [scaled(job.atoms, scale) for scale in job.settings.eos.scales]
    with job.start() as run:
        for atoms in cells[len(run.frames) :]:
            optimize(run, atoms)
            run.store(measure(run, atoms))
        volumes = np.array([atoms.get_volume() for atoms in cells])
        energies = Estimate(*np.transpose([frame.estimates["energy"] for frame in run.frames]))
        fitted = fitted_pressure(volumes, energies).scaled(1 / GPa)
        job.folder.note(
            summary={
                "volumes": volumes.tolist(),
                "fitted_pressure": fitted.mean.tolist(),
                "fitted_pressure_error": fitted.error.tolist(),
            }
        )
        for volume, frame, *fit in zip(volumes, run.frames, *fitted, strict=True):
            direct = frame.estimates["pressure"]
            run.say(f"{volume:.4f} Å³: direct {direct} GPa, fitted {Estimate(*fit)} GPa")
        return finish(run)
