"""Other QMC codes, each from PyPI in an environment of its own."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from ase.units import Bohr, Hartree
from force_cost import ratio
from kernels import case
from timing import in_turns

from qmcmd.core.estimate import Estimate

PEERS = Path(__file__).with_name("peers")
BOND, EXACT_FORCE = 1.2, 0.107128  # bohr and Ha / bohr; Pachucki, Phys. Rev. A 82, 032509
FORCE_ERROR = 1e-3  # Ha / bohr, so that two error bars make the 2 mHa / bohr asked for
SWEEPS, LAGS = 16, 6  # in a turn against PyQMC; of the autocorrelation
TRAINING_STEPS, SAMPLING_STEPS = 50, 30  # of DeepQMC, whose default is 1000 of each


def installed(name: str, version: str, python: str) -> Path:
    """The bin folder of the peer's environment."""
    folder = PEERS / ".venv" / name / "bin"
    if not folder.exists():
        if not shutil.which(python):
            sys.exit(f"{name} needs {python} on the PATH.")
        subprocess.run([python, "-m", "venv", folder.parent], check=True)
    subprocess.run([folder / "pip", "install", "--quiet", f"{name}=={version}"], check=True)
    return folder


def inefficiency(energies: np.ndarray) -> Estimate:
    """The samples (sweeps, W) that make one independent value, from the first few lags."""
    x = (energies - energies.mean()) / energies.std()
    return Estimate.of(1 + 2 * sum(np.mean(x[lag:] * x[:-lag], 0) for lag in range(1, LAGS + 1)))


def against_pyqmc() -> Iterator[str]:
    python = installed("pyqmc", "0.8.0", sys.executable) / "python"
    for repeats in 2, 3:
        yield _energy_against_pyqmc(python, repeats)


def _energy_against_pyqmc(python: Path, repeats: int) -> str:
    """The peer makes its sweeps each time that it is given a line, and prints their energies."""
    ours, series = case(repeats), ([], [])
    command = [python, PEERS / "pyqmc_sample.py", *map(str, (repeats, ours.walkers, SWEEPS))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as peer:

        def our_sweeps() -> None:
            series[0].extend(np.real(ours.energy_sample()) for _ in range(SWEEPS))

        def their_sweeps() -> None:
            print(file=peer.stdin, flush=True)
            series[1].extend(json.loads(peer.stdout.readline()))

        seconds = in_turns(our_sweeps, their_sweeps, rounds=4) / (SWEEPS * ours.walkers)
    # The first turn equilibrates.
    costs = [
        [Estimate.of(1e3 * times), inefficiency(np.array(energies[SWEEPS:]))]
        for times, energies in zip(seconds, series, strict=True)
    ]
    sides = (f"{time} ms x {samples} samples" for time, samples in costs)
    return (
        f"{ours.atoms} atoms: an independent energy takes {' and in PyQMC '.join(sides)}, "
        f"a ratio of {ratio(costs[1], costs[0])}"
    )


def _cold(folder: Path, *command: object) -> tuple[float, str]:
    """Seconds and output of a command that has all cores, and no compiled kernels."""
    one_thread = "PJRT_NPROC", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"
    environment = {name: value for name, value in os.environ.items() if name not in one_thread}
    environment["XDG_CACHE_HOME"] = str(folder / "cache")
    start = time.perf_counter()
    output = subprocess.check_output(list(map(str, command)), cwd=folder, env=environment)
    return time.perf_counter() - start, output.decode()


def _qmcmd_on_h2(folder: Path) -> tuple[float, Estimate]:
    (folder / "h2.xyz").write_text(f"2\n\nH 0 0 0\nH {BOND * Bohr} 0 0\n")
    options = "--preset", "quick", "--force-error", FORCE_ERROR * Hartree / Bohr, "--json"
    seconds, output = _cold(folder, sys.executable, "-m", "qmcmd", "forces", "h2.xyz", *options)
    record = json.loads(output)
    force = Estimate(record["forces"][1][0], record["forces_error"][1][0])
    return seconds, force.scaled(Bohr / Hartree)


def _deepqmc_on_h2(folder: Path, deepqmc: Path) -> tuple[float, float, Estimate]:
    """Seconds for a short run, those of its sampling steps, and its AC-ZVZB-Q force."""
    command = deepqmc, "hydra/job_logging=default"
    molecule = f"hamil.mol.coords=[[0,0,0],[{BOND},0,0]]", "hamil.mol.unit=bohr"
    training = "ansatz=default", "hamil/mol=H2", *molecule, f"task.steps={TRAINING_STEPS}"
    sampling = (
        "task=evaluate_forces",
        f"task.restdir={folder / 'trained' / 'training'}",
        f"+task.steps={SAMPLING_STEPS}",
        "task.observable_monitors="
        "[{_target_:deepqmc.observable.ACZVZBQForceMonitor,save_samples:true,period:1}]",
    )
    seconds = _cold(folder, *command, *training, "hydra.run.dir=trained")[0]
    seconds += _cold(folder, *command, *sampling, "hydra.run.dir=sampled")[0]
    with h5py.File(folder / "sampled" / "evaluation" / "result.h5", swmr=True) as file:
        forces = file["hf_force_ac_zvzbq/samples"][:].reshape(SAMPLING_STEPS, -1, 2, 3)
        per_step = np.median(np.diff(file["time"][:]))
    by_walker = (forces[..., 1, 0] - forces[..., 0, 0]).mean(0) / 2
    return seconds, per_step * SAMPLING_STEPS, Estimate.of(by_walker)


def against_deepqmc() -> Iterator[str]:
    """DeepQMC's run is cut short, so its time is a lower bound unless its force is good enough."""
    deepqmc = installed("deepqmc", "1.3.0", "python3.12") / "deepqmc"
    with tempfile.TemporaryDirectory() as name:
        ours, force = _qmcmd_on_h2(Path(name))
        yield f"H2, exact force {EXACT_FORCE}: qmcmd {force} in {ours:.0f} s"
        theirs, sampling, force = _deepqmc_on_h2(Path(name), deepqmc)
    yield f"DeepQMC {force} in {theirs:.0f} s, ratio {theirs / ours:.1f}"
    needed = theirs + sampling * ((force.error / FORCE_ERROR) ** 2 - 1)
    yield f"extrapolated to an error of {FORCE_ERROR}: {needed:.0f} s, ratio {needed / ours:.1f}"
