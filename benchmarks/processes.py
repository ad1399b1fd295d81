"""Benchmarks that need processes of their own: ranks and memory."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from timing import hydrogen, in_turns

from qmcmd.core.estimate import Estimate
from qmcmd.core.progress import silent
from qmcmd.launch.remote import RemoteEngine
from qmcmd.statistics.measurement import Measurement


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


def many_twists() -> Iterator[str]:
    """Against 8, with set-up and equilibration: for the same samples, then to the same error."""
    for repeats, samples in (2, 32_768), (3, 4096):
        start = functools.partial(started, repeats, 512, samples=samples, ranks=2)
        with start(twists=(2, 2, 2)) as few, start(twists=(5, 5, 4)) as many:
            results: list[Measurement] = []
            calls = [lambda e=each, keep=results.append: keep(e.measure()) for each in (few, many)]
            first, second = in_turns(*calls, rounds=2)
        line = (
            f"{2 * repeats**3} atoms: 100 twists take {Estimate.of(second / first)} times as long"
        )
        for name in "energy", "forces", "pressure":
            squares = np.reshape([np.mean(r.variances()[name]) for r in results[2:]], (-1, 2))
            line += f"; {name} {Estimate.of(second / first * squares[:, 1] / squares[:, 0])}"
        yield line
