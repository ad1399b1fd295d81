"""Beads, and LAMMPS, on one core and on two ranks, with the shipped potential."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from timing import in_turns

from qmcmd.core.estimate import Estimate
from qmcmd.dynamics.loop import Stepper
from qmcmd.jobs import md
from qmcmd.jobs.md import Dynamics

LAMMPS = """
import time, mpi4py.MPI, lammps, qmcmd.lammps
lmp = lammps.lammps(cmdargs=["-screen", "none", "-log", "none"])
lmp.commands_string('''
    units metal
    lattice bcc 1.4
    region box block 0 25 0 25 0 24
    create_box 1 box
    create_atoms 1 box
    mass 1 1.008
    displace_atoms all random 0.25 0.25 0.25 1 units box
    velocity all create 4000 1
    fix move all nve
    timestep 0.0005
''')
qmcmd.lammps.attach(lmp, "hydrogen", "H")
lmp.command("run 30")  # kernels compile anew while the lattice melts
seconds = []
for _ in range(3):
    start = time.perf_counter()
    lmp.command("run 6 pre no post no")
    seconds.append((time.perf_counter() - start) / 6)
if mpi4py.MPI.COMM_WORLD.rank == 0:
    print(seconds)
"""


@contextlib.contextmanager
def _on_cores(count: int) -> Iterator[None]:
    """Left alone, one rank runs its network and its expansion on two."""

    def allow(cores: list[int]) -> None:
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)

    allow((cores := sorted(os.sched_getaffinity(0)))[:count])
    yield
    allow(cores)


@contextlib.contextmanager
def _dynamics(beads: int, ranks: int, steps: int) -> Iterator[Callable[[], None]]:
    section = {"steps": 10**6, "temperature": 3000, "every": 25, "beads": beads}
    with tempfile.TemporaryDirectory() as scratch:
        ase.io.write(path := Path(scratch) / "start.xyz", bulk("H", "bcc", a=1.4, cubic=True) * 4)
        options = {"potential": "hydrogen", "ranks": ranks, "md": section}
        job = Dynamics(path, path.parent / "run", None, options)
        stepper = Stepper(job.atoms, job.settings.md, 0)

        def advance() -> None:
            with _on_cores(ranks):
                md.advance(run, stepper, stepper.step + steps - 1)

        with job.start() as run:
            yield advance


def beads() -> Iterator[str]:
    cases = (1, 1, 400), (32, 1, 25), (32, 2, 25)
    with contextlib.ExitStack() as stack:
        seconds = in_turns(*(stack.enter_context(_dynamics(*each)) for each in cases), rounds=5)
    one, many, shared = seconds / np.array(cases)[:, 2:]
    yield f"128 atoms: 32 beads take {Estimate.of(many / one)} times one, {Estimate.of(many)} s"
    yield f"Two ranks are {Estimate.of(many / shared)} times faster"


def lammps() -> Iterator[str]:
    launcher = Path(sys.executable).with_name("mpiexec")
    environment = os.environ | {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_MAX_": "0"}  # as advised

    def seconds(ranks: str) -> np.ndarray:
        command = launcher, "-n", ranks, sys.executable, "-c", LAMMPS
        return np.array(json.loads(subprocess.check_output(command, env=environment)))

    one, two = map(seconds, "12")
    yield f"30,000 atoms: {Estimate.of(one)} s a step"
    yield f"Two ranks are {Estimate.of(one / two)} times faster"
