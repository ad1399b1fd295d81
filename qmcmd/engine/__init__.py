"""The stateful shell around `vmc`: progress, checkpoints and stored wave functions."""
