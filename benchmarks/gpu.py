"""A GPU against one core of its host: python benchmarks/gpu.py [NAME ...]

It compares their results on the same walkers, and then their speed. It needs neither Prefect nor
MPI. The cases compile side by side, in a process each, and are timed in turn. A NAME picks those
that start with it. Without a GPU, the CPU stands on both sides.

Whole steps run only when named, and one after the other: each may fill the GPU's memory.
"""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import Future, ProcessPoolExecutor

import jax
import numpy as np
import same_walkers
import workloads

from qmcmd.core.allocator import keep_freed_memory
from qmcmd.core.estimate import Estimate
from qmcmd.core.gpus import shown_gpus

TOLERANCE = 0.02  # of an error bar
TIMED = {
    **{f"sample-{atoms}": (workloads.sample, atoms) for atoms in (16, 54, 128)},
    **{f"potential-{atoms}": (workloads.potential, atoms) for atoms in (128, 8192)},
}
STEPS = {f"step-{atoms}": (workloads.step, atoms) for atoms in workloads.STEPS}
prepared: list[workloads.Work] = []  # of this process


def process(on_cpu: bool = False) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (on_cpu,))


def _start(on_cpu: bool) -> None:
    keep_freed_memory()
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
        os.environ["PJRT_NPROC"] = "1"


def device() -> str:
    return jax.devices()[0].device_kind


def prepare(name: str) -> None:
    workload, atoms = (TIMED | STEPS)[name]
    prepared.append(workload(atoms))
    prepared[0]()


def timed() -> tuple[np.ndarray, float | None]:
    """The seconds, and the percentage of the time in which the GPU ran a kernel."""
    if device() == "cpu" or not shutil.which("nvidia-smi"):
        return prepared[0](), None
    query = "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=50"
    command = "nvidia-smi", f"--id={shown_gpus()[0]}", *query
    with subprocess.Popen(command, stdout=subprocess.PIPE) as watcher:
        seconds = prepared[0]()
        watcher.terminate()
        return seconds, np.mean(list(map(float, watcher.stdout)))


def compared(case: str) -> dict[str, float]:
    with process(on_cpu=True) as host:
        recording = same_walkers.record(case)
        reference = host.submit(same_walkers.replay, recording)
        found = same_walkers.replay(recording)
        return same_walkers.differences(reference.result(), found)


def timing(name: str, sides: list[ProcessPoolExecutor]) -> str:
    (seconds, busy), *others = (side.submit(timed).result() for side in sides)
    text = f"{Estimate.of(1e3 * seconds)} ms" if others else f"{Estimate.of(seconds)} s"
    for on_core, _ in others:
        text += (
            f", one core {Estimate.of(1e3 * on_core)} ms, ratio {Estimate.of(on_core / seconds)}"
        )
    return f"{name:16} {text}" + ("" if busy is None else f"; GPU busy {busy:.0f}%")


def main(names: tuple[str, ...]) -> bool:
    """Whether the devices agree."""
    cases = [case for case in same_walkers.CASES if case.startswith(names)]
    checks = {case: process().submit(compared, case) for case in cases}
    sides = {name: [process(), process(on_cpu=True)] for name in TIMED if name.startswith(names)}
    ready: list[Future] = [side.submit(prepare, name) for name in sides for side in sides[name]]
    with process() as any_process:
        print(f"{any_process.submit(device).result()}, JAX {jax.__version__}", flush=True)
    for case, check in checks.items():
        found = ", ".join(f"{name} {value:.1g}" for name, value in check.result().items())
        print(f"{case:16} differs from the CPU by, in error bars: {found}", flush=True)
    for each in ready:
        each.result()
    for name in sides:
        print(timing(name, sides[name]), flush=True)
        sides[name][0].shutdown()
    for name in (name for name in STEPS if name.startswith(names)):
        with process() as alone:
            alone.submit(prepare, name).result()
            print(timing(name, [alone]), flush=True)
    return all(value < TOLERANCE for each in checks.values() for value in each.result().values())


if __name__ == "__main__":
    usual = (*same_walkers.CASES, *TIMED)
    known = (*usual, *STEPS)
    if unknown := [name for name in sys.argv[1:] if not any(k.startswith(name) for k in known)]:
        sys.exit(f"Unknown case {unknown[0]}. Choose from: {', '.join(known)}.")
    if not main(tuple(sys.argv[1:]) or usual):
        sys.exit(f"The devices differ by more than {TOLERANCE} error bars.")
