"""A model of one MD step of 128 atoms on many GPUs. No GPU is involved in measuring its inputs.

    time(R) = on the host + shared / (SPEEDUP R) + 2 bytes / BANDWIDTH + 2 messages LATENCY log2 R

The samples are shared among the R ranks. Each rank repeats the natural-gradient solve, and solves
the bands of its group's twists. The model leaves both at one core's speed.
"""

import math
import time
from collections.abc import Iterator
from types import SimpleNamespace
from unittest import mock

import numpy as np
from kernels import case
from timing import hydrogen, in_turns

from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels import placement
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.engine.engine import Engine
from qmcmd.qmc.optimization.bootstrap import PERTURBATIONS, walker_signs
from qmcmd.qmc.optimization.gradient import sample_batch
from qmcmd.qmc.optimization.natural_gradient import natural_gradient
from qmcmd.qmc.vmc.accumulators import Accumulators
from qmcmd.qmc.vmc.measuring import Chains
from qmcmd.qmc.vmc.state import Context
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.vmc.twists import TWISTS_PER_STEP

SPEEDUP, BANDWIDTH, LATENCY = 100, 10e9, 5e-6  # assumed: a GPU in cores, bytes / s, and s
WALKERS, WARM_STEPS, TWISTS = 16_384, 10, 16
MESSAGES = 500  # a generous count of the small reductions in an MD step


def model() -> Iterator[str]:
    large = case(4, twist=(0.125, 0.125, 0.375))
    setup, psi = large.setup, large.psi
    count, coordinates = len(psi.parameters), large.bands.geometry.nuclei.size
    optimizer = natural_gradient(large.settings.optimization, large.atoms)
    state, gradients = optimizer.init(psi.parameters), np.ones((1 + 2 * PERTURBATIONS, count))
    response, signs = large.bands.parameter_response, walker_signs(large.walkers, large.random)

    def bands_to_measure() -> object:
        bands = psi.bands(setup, 0)
        return bands.volume_response, bands.occupation_derivative()

    parts = {
        "sample with forces": large.full_sample,
        "sample of the gradient": lambda: sample_batch(
            large.sampler, large.move(), setup.hamiltonian, response, Ranks(), large.random, signs
        ),
        "a walker's way back to the nuclei": lambda: large.bands.contracted(
            large.first.bands.d_log_psi
        ),
        "a twist's bands, to optimise": lambda: psi.bands(setup, 0).parameter_response,
        "a twist's bands, to measure": bands_to_measure,
        "solve": lambda: optimizer.update(gradients, state, curvature=state.average, rate=0.1),
    }
    seconds = in_turns(*parts.values(), rounds=3)
    seconds[:3] /= large.walkers
    for name, times in zip(parts, seconds, strict=True):
        yield f"measured: {name} {Estimate.of(times)} s"
    size = WARM_STEPS * 4 * count**2 + 8 * coordinates**2  # curvatures, and the forces' covariance
    yield f"measured: {count} parameters, so {size / 1e6:.0f} MB are summed in an MD step"

    def on_the_host(ranks: int) -> np.ndarray:
        stepping, measuring = (math.ceil(twists / ranks) for twists in (TWISTS_PER_STEP, TWISTS))
        return np.array([WARM_STEPS * stepping, measuring, WARM_STEPS]) @ seconds[3:]

    repeated, ungrouped = WARM_STEPS * seconds[-1], on_the_host(1)
    yield (
        f"measured: of {Estimate.of(ungrouped)} s on the host with {TWISTS} twists, every group "
        f"repeats {Estimate.of(repeated)} s, a share of {Estimate.of(repeated / ungrouped)}"
    )
    sample, gradient, back = seconds[:3].mean(1)
    for samples in (10**6, 10**8):
        shared = (samples * sample + WALKERS * (WARM_STEPS * gradient + 2 * back)) / SPEEDUP
        for ranks in (16, 256):
            network = 2 * size / BANDWIDTH + 2 * MESSAGES * LATENCY * np.log2(ranks)
            step = on_the_host(ranks).mean() + shared / ranks + network
            efficiency = (ungrouped.mean() + shared) / ranks / step
            yield f"model: {samples:.0e} samples, {ranks} GPUs: {step:.0f} s, {efficiency:.0%}"


def host_share() -> Iterator[str]:
    """The driving thread's time for a sample of 16 atoms. Kernels run on a thread of their own."""
    system, settings = hydrogen(2, 2048)
    engine = Engine(settings)
    engine.optimize(system)
    vmc, times = engine.vmc, []
    context = Context(
        settings, Ranks(), Ranks().random(0), lambda _: times.append(time.thread_time())
    )
    layout = TwistDistribution.of(vmc.setup.weights, Ranks())
    for place, memory in ("in NumPy", None), ("as on a GPU", 1):
        stand_in = SimpleNamespace(gpu_memory=lambda memory=memory: memory)
        with mock.patch.object(placement, "compiler", stand_in):
            Chains(vmc, context, layout).run(
                Accumulators(vmc, context, layout, 7), np.array([7]), 7
            )
        seconds = np.diff(times[-5:]) / vmc.walkers.total
        yield f"{place}: {Estimate.of(1e6 * seconds)} µs a sample"
