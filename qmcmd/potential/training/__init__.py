"""Fitting a potential to labels, and choosing the next frame to label."""
