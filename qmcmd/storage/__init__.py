"""What a run keeps: frames, checkpoints, and its folder."""
