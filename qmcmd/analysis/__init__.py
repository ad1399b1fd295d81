"""Averages and structure of trajectories, and the report."""
