"""The process that holds the VMC state: its checkpoints, and its MPI ranks."""
