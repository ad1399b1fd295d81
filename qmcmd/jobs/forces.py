"""`forces`: energy, forces and stress of one structure."""

from qmcmd.jobs.job import Job
from qmcmd.jobs.run import Run


class Forces(Job):
    command = "forces"

    def compute(self, run: Run) -> None:
        if not run.frames:
            run.store(*run.measure(self.atoms))
