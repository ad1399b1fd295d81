"""What the correction of `--dmc` costs, beside a standard `forces`."""

import time
from collections.abc import Iterator

import numpy as np
from workloads import disordered

from qmcmd.core.estimate import Estimate
from qmcmd.core.progress import Event
from qmcmd.core.ranks import Ranks
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.qmc.dmc import projection
from qmcmd.qmc.engine.engine import Engine
from qmcmd.qmc.vmc.state import Context

WANTED = 0.05  # mHa per atom
# Those that are taken of `forces`, and those that the projection is planned for.
SAMPLES = {54: (65_536, 65_536), 128: (2048, 32_768)}


def cost(atoms: int) -> str:
    """Both times are scaled: to the standard number of samples, and to the wanted error."""
    (samples, planned), sampled = SAMPLES[atoms], []

    def note(event: Event) -> None:
        if event.stage == "sampling":
            sampled.append(time.process_time())

    start = time.process_time()
    engine = Engine(settings := resolve(options={"bulk": True, "samples": samples}), report=note)
    engine.optimize(to_system(disordered(atoms), settings))
    result, middle = engine.measure(), time.process_time()
    each = np.median(np.diff(sampled)) * len(sampled) / result.samples
    forces = middle - start + (settings.sampling.samples - samples) * each

    context = Context(settings.model_copy(update={"samples": planned}), Ranks(), Ranks().random(0))
    *_, done = projection.project(engine.vmc, context)
    seconds = time.process_time() - middle
    curve = projection.corrected(result, done, engine.vmc.setup.system).projection.by_timestep
    found = Estimate(curve.mean[0], curve.error[0]).scaled(1e3 / atoms)
    ratio = seconds * (found.error / WANTED) ** 2 / forces
    # The squared error comes mostly from two replicas of each round.
    ratio = Estimate(ratio, ratio / np.sqrt(done.rounds))
    return (
        f"{atoms} atoms: {found} mHa per atom in {seconds:.0f} s, and `forces` in {forces:.0f} s. "
        f"To {WANTED} it takes {ratio} times as long."
    )


def against_forces() -> Iterator[str]:
    return map(cost, SAMPLES)
