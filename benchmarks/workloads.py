"""What `gpu.py` times. Each is set up once in its process, and then repeated."""

import time
from collections.abc import Callable
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms

from qmcmd import LearnedCalculator, QMCCalculator
from qmcmd.core.kernels.compiler import gpu_memory
from qmcmd.core.ranks import Ranks
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.qmc.engine.engine import Engine, one_blas_thread
from qmcmd.qmc.vmc.accumulators import Accumulators
from qmcmd.qmc.vmc.chains import Chains
from qmcmd.qmc.vmc.state import Context
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution

Work = Callable[[], np.ndarray]  # gives the seconds of several equal units
CPU_WALKERS, SWEEPS, CALLS = {16: 256, 54: 32, 128: 8}, 12, 50
STEPS = {16: 3, 54: 3, 128: 2}


def disordered(atoms: int) -> Atoms:
    return ase.io.read(Path(__file__).parent / f"cells/h{atoms}_disordered.xyz")


def sample(atoms: int) -> Work:
    """A move, and energy, forces and stress after it, at one twist. A GPU has its own walkers."""
    sampling = {} if gpu_memory() else {"walkers": CPU_WALKERS[atoms]}
    options = {"optimization_steps": 0, "bulk": False, "twist": [0.25] * 3, "sampling": sampling}
    engine, times = Engine(settings := resolve(options=options)), []
    engine.optimize(to_system(disordered(atoms), settings))
    vmc, layout = engine.vmc, TwistDistribution.of(np.ones(1), Ranks())
    context = Context(settings, Ranks(), Ranks().random(0), lambda _: times.append(time.time()))
    chains, sums = Chains(vmc, context, layout), Accumulators(vmc, context, layout, SWEEPS)

    @one_blas_thread
    def work() -> np.ndarray:
        chains.run(sums, np.array([len(times) + SWEEPS]), 1)
        return np.diff(times[-SWEEPS:]) / vmc.walkers.total

    return work


def step(atoms: int) -> Work:
    """A warm start and a measurement with the default settings, size corrections included."""
    structure = disordered(atoms)
    structure.calc = QMCCalculator(quiet=True, optimization_steps=2)
    return _forces_after_moves(structure, 0.005, STEPS[atoms])


def potential(atoms: int) -> Work:
    """Energy, forces and stress through ASE, with the search for neighbours."""
    structure = disordered(128) * round((atoms / 128) ** (1 / 3))
    structure.calc = LearnedCalculator(quiet=True)
    return _forces_after_moves(structure, 1e-4, CALLS)


def _forces_after_moves(structure: Atoms, length: float, count: int) -> Work:
    random = np.random.default_rng(0)

    def timed() -> float:
        structure.rattle(length, rng=random)
        start = time.time()
        structure.get_forces()
        return time.time() - start

    return lambda: np.array([timed() for _ in range(count)])
