"""An engine whose ranks are processes of their own, which live as long as it does."""

import contextlib
import functools
import os
import shlex
import shutil
import signal
import subprocess
import sys
import weakref
from pathlib import Path
from typing import Any

from qmcmd.core.mpi import NO_MPI
from qmcmd.core.progress import Report
from qmcmd.errors import CalculationError, InputError
from qmcmd.qmc.engine import wire
from qmcmd.settings import VMCSettings

SECONDS_TO_STOP = 45  # for the ranks to end their step and save


def launcher(ranks: int) -> list[str]:
    """The words that start `ranks` copies of the command after them."""
    if ranks == 1:
        return []
    if custom := os.environ.get("QMCMD_LAUNCHER"):
        return [*shlex.split(custom), "-n", str(ranks)]
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if "SLURM_JOB_ID" in os.environ and shutil.which("srun"):
        # The mpich wheel speaks PMI-2; a cluster's own MPI goes by the site's default.
        interface = ["--mpi=pmi2"] if beside_python else []
        # A step does not inherit these, and under `srun --pty` the shell holds the job's CPUs.
        cores = os.environ.get("SLURM_CPUS_PER_TASK")
        shares = ["--overlap", *([f"--cpus-per-task={cores}"] if cores else [])]
        return ["srun", *interface, *shares, "--kill-on-bad-exit", "--input=0", "-n", str(ranks)]
    if "SLURM_JOB_ID" in os.environ and beside_python:
        # In a container: MPICH would call the srun that is not there.
        here = "-rmk", "user", "-launcher", "fork", "-hosts", "localhost"
        return [beside_python, *here, "-n", str(ranks)]
    if found := beside_python or shutil.which("mpiexec"):
        return [found, "-n", str(ranks)]
    raise InputError(NO_MPI)


class RemoteEngine:
    """Offers the methods of `Engine`, and runs them on the ranks."""

    def __init__(self, settings: VMCSettings, folder: Path | None, report: Report) -> None:
        self._report = report
        threads = {"OPENBLAS_NUM_THREADS": "1", "PJRT_NPROC": "1"} if settings.ranks > 1 else {}
        worker = [sys.executable, "-P", "-m", "qmcmd.qmc.engine.worker", str(settings.ranks)]
        self._process: Any = subprocess.Popen(
            [*launcher(settings.ranks), *worker],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=threads | dict(os.environ),
            start_new_session=True,  # Ctrl-C reaches the driver alone, which then stops the ranks
        )
        self.close = weakref.finalize(self, _stop, self._process)
        self._call("open", settings, folder)

    def __getattr__(self, name: str) -> Any:
        return functools.partial(self._call, name)

    def _call(self, *command: Any) -> Any:
        """In pieces, each sent once the last has been read: MPICH aborts on a full input."""
        *pieces, last = wire.pieces(command)
        for piece in pieces:
            self._exchange("piece", piece)
        return self._exchange("last", last)

    def _exchange(self, *command: Any) -> Any:
        if not self.close.alive:
            raise CalculationError("The ranks have been stopped.")
        try:
            with contextlib.suppress(BrokenPipeError):
                wire.send(self._process.stdin, *command)
            for line in self._process.stdout:
                match wire.parse(line):
                    case ("event", event):
                        self._report(event)
                    case ("result", result):
                        return result
                    case ("error", error):
                        self._process.stdin.close()  # the other ranks wait for one that is gone
                        raise error
                    case _:
                        sys.stderr.write(line.decode(errors="replace"))
            raise CalculationError(
                f"A rank died (the launcher's exit status is {self._process.wait()}). If there is "
                "no message above, it may have run out of memory."
            )
        except BaseException:
            self.close()
            raise


def _stop(process: Any) -> None:
    """Ask the ranks to save and leave; end them if they do not, or if their input is closed."""
    try:
        with contextlib.suppress(OSError, ValueError, subprocess.TimeoutExpired):
            wire.send(process.stdin, "stop")
            # Input stays open meanwhile: its end tells the ranks to die at once.
            pipe, process.stdin = process.stdin, None
            try:
                process.communicate(timeout=SECONDS_TO_STOP)
            finally:
                process.stdin = pipe
    finally:
        _kill(process)
        process.stdout.close()


def _kill(process: Any) -> None:
    with contextlib.suppress(OSError):
        process.stdin.close()
    try:
        process.wait(timeout=5)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
