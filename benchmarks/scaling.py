"""A model of one MD step of 128 atoms on many GPUs. No GPU is involved in measuring its inputs.

    time(R) = replicated + shared / (SPEEDUP R) + 2 bytes / BANDWIDTH + 2 messages LATENCY log2 R

The samples are shared among the R ranks. Every rank repeats the bands and the natural-gradient
solve, which the model leaves at one core's speed.
"""

import time
from collections.abc import Iterator
from types import SimpleNamespace
from unittest import mock

import numpy as np
from kernels import case
from timing import hydrogen, in_turns

from qmcmd.core.estimate import Estimate
from qmcmd.engine.engine import Engine
from qmcmd.kernels import placement
from qmcmd.optimization.gradient import sample_batch
from qmcmd.optimization.natural_gradient import natural_gradient
from qmcmd.optimization.scatter import walker_signs
from qmcmd.parallel.ranks import Ranks
from qmcmd.vmc.sharing import Share
from qmcmd.vmc.state import Context
from qmcmd.vmc.tally import Tally
from qmcmd.wavefunction.bands import Bands

SPEEDUP, BANDWIDTH, LATENCY = 100, 10e9, 5e-6  # assumed: a GPU in cores, bytes / s, and s
WALKERS, WARM_STEPS = 16_384, 10
MESSAGES = 500  # a generous count of the small reductions in an MD step


def model() -> Iterator[str]:
    large = case(4)
    chain, problem, psi = large.chain, large.problem, large.psi
    count, coordinates = len(psi.parameters), chain.geometry.nuclei.size
    optimizer = natural_gradient(large.settings.optimization, large.atoms)
    state = optimizer.init(psi.parameters)
    response, signs = large.bands.parameter_response, walker_signs(large.walkers, chain.random)
    parts = {
        "sample with forces": large.full_sample,
        "sample of the gradient": lambda: (
            chain.move(),
            sample_batch(chain, problem.hamiltonian, response, Ranks(), signs),
        ),
        "bands": lambda: psi.bands(problem, 0).parameter_response,
        "solve": lambda: optimizer.update(np.ones(count), state, curvature=state.average, rate=0.1),
        "response to the strains": lambda: Bands.strain_response.func(large.bands),
        "a walker's way back to the nuclei": lambda: large.bands.pulled_back(
            large.first.bands.slopes
        ),
    }
    seconds = in_turns(*parts.values(), rounds=2)
    seconds[[0, 1, -1]] /= large.walkers
    for name, times in zip(parts, seconds, strict=True):
        yield f"measured: {name} {Estimate.of(times)} s"
    size = WARM_STEPS * 4 * count**2 + 8 * coordinates**2  # curvatures, and the forces' covariance
    yield f"measured: {count} parameters, so {size / 1e6:.0f} MB are summed in an MD step"

    sample, gradient, prepare, solve, to_strains, back = seconds.mean(1)
    replicated = WARM_STEPS * (prepare + solve) + to_strains
    for samples in (10**6, 10**8):
        shared = (samples * sample + WALKERS * (WARM_STEPS * gradient + 2 * back)) / SPEEDUP
        for ranks in (16, 256):
            network = 2 * size / BANDWIDTH + 2 * MESSAGES * LATENCY * np.log2(ranks)
            step = replicated + shared / ranks + network
            efficiency = (replicated + shared) / ranks / step
            yield f"model: {samples:.0e} samples, {ranks} GPUs: {step:.0f} s, {efficiency:.0%}"


def host_share() -> Iterator[str]:
    """The driving thread's time for a sample of 16 atoms. Kernels run on a thread of their own."""
    system, settings = hydrogen(2, 2048)
    engine = Engine(settings)
    engine.optimize(system)
    problem, psi, walkers, _ = ensemble = engine.ensemble
    context, bands = Context(settings, Ranks(), Ranks().random(0)), psi.bands(problem, 0)
    chain, share = walkers.chain(0, bands, context), Share.of(problem.weights, Ranks())
    chain.equilibrate(Ranks())
    for place, memory in ("in NumPy", None), ("as on a GPU", 1):
        stand_in = SimpleNamespace(gpu_memory=lambda memory=memory: memory)
        with mock.patch.object(placement, "compiler", stand_in):
            sweeps = Tally(ensemble, context, share, 7).sample(chain, bands, 0, range(7))
            seconds = np.diff([time.thread_time() for _ in sweeps])[2:]
        yield f"{place}: {Estimate.of(1e6 * seconds / len(chain.electrons))} µs a sample"
