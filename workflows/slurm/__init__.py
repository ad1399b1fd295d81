"""A Prefect worker with one flow run per Slurm job: `python -m qmcmd.workflows.slurm POOL`."""
