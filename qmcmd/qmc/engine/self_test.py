"""What `qmcmd doctor` asks of the ranks."""

import itertools
import math
import os
import socket
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from filelock import FileLock, Timeout

from qmcmd.core.estimate import Estimate
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.qmc.user import measure

ALPHA = 0.3
EXACT_ENERGY = 1.5 * ALPHA - math.sqrt(8 * ALPHA / math.pi)  # of hydrogen with exp(-ALPHA r^2)


def places(locked: Path, ranks: Ranks) -> list[dict[str, Any]]:
    """Each rank's node and device, and what it finds of a file that the driver has locked."""
    device = jax.local_devices()[0]
    mine = {
        "node": socket.gethostname(),
        "device": f"{device.device_kind} {device.id}",
        "uses_gpu": device.platform != "cpu",
        "gpu": ranks.gpu,
        "folder": _look_at(locked),
    }
    return ranks.gather(mine)


def _look_at(path: Path) -> str:
    if not os.path.exists(path):  # noqa: PTH110 (it raises nothing)
        return "missing"
    try:
        with FileLock(path, blocking=False):
            return "unlocked"
    except Timeout:
        return "locked"


def exact_case(ranks: Ranks) -> list[Estimate]:
    """Each rank's distance from EXACT_ENERGY, in Ha."""
    atom = System([1], [[0, 0, 0]])
    with warnings.catch_warnings(action="ignore"):  # about the force, which is not used
        result = measure(lambda x, r, _: -ALPHA * jnp.sum((x - r) ** 2), atom, 65_536, ranks.rank)
    return ranks.gather(Estimate(result.energy.mean - EXACT_ENERGY, result.energy.error))


def sample_rate(engine: Any) -> float:
    """Per second over all ranks, of 16 hydrogen atoms at rs 1.31, once the kernels are compiled."""
    corners, side = np.array(list(itertools.product((0, 0.5), repeat=3))), 5.321
    positions = np.vstack([corners, corners + 0.25]) * side
    engine.optimize(System([1] * 16, positions, side * np.eye(3), twist=(0.25, 0.25, 0.25)))
    engine.measure()
    start = time.monotonic()
    return float(engine.measure().samples / (time.monotonic() - start))
