"""A Prefect worker that runs each flow run as a Slurm job: `python -m qmcmd.workflows.slurm POOL`."""
