"""The check by QMC of a trajectory that ran on a learned potential."""

import tempfile
from pathlib import Path

import ase.io

from qmcmd.analysis.report import write_report
from qmcmd.io.folder import RunFolder
from qmcmd.jobs import check as correction

from .labelling import label
from .tasks import Options, flow


@flow("check")
def check(
    run: str,
    output: str | None = None,
    config: str | None = None,
    options: Options = None,
    frames: int = correction.FRAMES,
) -> str:
    """Label so many `frames` of the folder `run` afresh, and correct its averages by them."""
    folder = RunFolder(Path(run))
    plan = correction.plan(folder, frames, config, options)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "frames.traj"
        ase.io.write(path, plan.structures, parallel=False)
        labelled = RunFolder(Path(label(str(path), output or str(plan.output), None, plan.options)))
    correction.write(folder, plan, labelled)
    write_report(folder)
    return str(labelled.path)
