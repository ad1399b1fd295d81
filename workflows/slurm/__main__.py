import asyncio
import signal

import typer

from .worker import SlurmWorker


def main(pool: str) -> None:
    """Submit the flow runs of the work pool POOL, which is created if it does not exist."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    worker = SlurmWorker(pool, base_job_template=SlurmWorker.get_default_base_job_template())
    asyncio.run(worker.start())


typer.run(main)
