"""Optimising and measuring at one geometry, as steps that return their state."""
