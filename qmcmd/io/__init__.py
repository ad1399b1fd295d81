"""Structures in; settings, results, checkpoints and trajectories out."""
