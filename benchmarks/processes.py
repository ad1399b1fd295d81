"""Benchmarks that need processes of their own: ranks and memory."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path

import ase.io
import numpy as np
from force_cost import ratio
from timing import hydrogen, in_turns

from qmcmd.core.estimate import Estimate
from qmcmd.core.progress import silent
from qmcmd.io.atoms import to_system
from qmcmd.qmc.engine.remote import RemoteEngine
from qmcmd.qmc.observables.measurement import Measurement

CELLS = Path(__file__).parent / "cells"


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
    crystal, usual = hydrogen(2, 512, ranks=2)
    disordered = to_system(ase.io.read(CELLS / "h16_disordered.xyz"), usual)
    for kind, system in ("disordered", disordered), ("BCC", crystal):
        results: list[Measurement] = []
        with contextlib.ExitStack() as stack:
            calls = []
            for grid in (2, 2, 2), (5, 5, 4):
                engine = RemoteEngine(usual.model_copy(update={"twists": grid}), None, silent)
                stack.enter_context(contextlib.closing(engine)).optimize(system)
                calls.append(lambda e=engine, keep=results.append: keep(e.measure()))
            first, second = in_turns(*calls, rounds=2)
        times = Estimate.of(second / first)
        line = f"16 atoms, {kind}: 100 twists take {times} times as long"
        for name in "energy", "forces", "pressure":
            squares = np.reshape([np.mean(r.variances()[name]) for r in results], (-1, 2))
            line += f"; {name} {ratio([times, Estimate.of(squares[:, 1] / squares[:, 0])], [])}"
        yield line
