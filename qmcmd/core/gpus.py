"""Which GPU a rank is meant to use. It asks the environment, since JAX may not see that GPU."""

import os
import socket
from pathlib import Path

UNUSED = (
    "JAX does not use the GPU that it was given, and computes on the CPU. Install qmcmd with its "
    "`cuda13` or `cuda` extra, or set JAX_PLATFORMS=cpu."
)


def shown_gpus() -> list[str]:
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in listed.split(",") if name not in ("", "-1", "NoDevFiles")]
    return [str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]


def given_gpu(local_rank: int) -> str | None:
    """The node and the number of the GPU that is meant for this rank of the node, if any is."""
    shown = shown_gpus()
    if not shown or os.environ.get("JAX_PLATFORMS") == "cpu":
        return None
    node = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
    name = shown[local_rank % len(shown)]
    # Where Slurm confines each task to a GPU of its own, all of them call it 0.
    on_node = int(os.environ.get("SLURM_GPUS_ON_NODE", "1"))
    is_confined = shown == ["0"] and on_node > 1
    return f"{node}:{local_rank % on_node if is_confined else name}"
