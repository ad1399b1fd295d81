"""Benchmarks that need processes of their own: ranks, memory, and another code."""

import contextlib
import functools
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from kernels import case
from timing import hydrogen, in_turns, milliseconds

from qmcmd.engine.remote import RemoteEngine
from qmcmd.progress import silent
from qmcmd.statistics.estimate import Estimate

PEERS = Path(__file__).with_name("peers")


@contextlib.contextmanager
def started(repeats: int, walkers: int, **options: object) -> Iterator[RemoteEngine]:
    system, settings = hydrogen(repeats, walkers, **options)
    with contextlib.closing(RemoteEngine(settings, None, silent)) as engine:
        engine.optimize(system)
        yield engine


def two_ranks() -> Iterator[str]:
    start = functools.partial(started, 2, 512, samples=4096)
    with start(ranks=1) as single, start(ranks=2) as double:
        one, two = in_turns(single.measure, double.measure, rounds=3)
    yield f"16 atoms: 2 ranks measure {Estimate.of(one / two)} times as fast as 1"


def memory() -> Iterator[str]:
    for samples in (32, 320):
        with started(4, 16, samples=samples) as engine:
            engine.measure()
            status = Path(f"/proc/{engine._process.pid}/status").read_text()
        peak = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 2**20
        yield f"128 atoms, {samples} samples: at most {peak:.2f} GiB on the rank"


def against_pyqmc() -> Iterator[str]:
    """The peer makes a sweep each time that it is given a line, and then says how many samples."""
    python = PEERS / ".venv" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "-qr", PEERS / "requirements.txt"], check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, PEERS / "pyqmc_sample.py"], **pipes) as peer:

        def sweep() -> int:
            print(file=peer.stdin, flush=True)
            return int(peer.stdout.readline())

        walkers = sweep()
        ours, theirs = in_turns(case(2).energy_sample, sweep)
    ratio = Estimate.of(theirs / walkers / (ours / case(2).walkers))
    yield (
        f"16 atoms: qmcmd {milliseconds(ours, case(2).walkers)}, PyQMC "
        f"{milliseconds(theirs, walkers)} per sample of the energy, ratio {ratio}"
    )
