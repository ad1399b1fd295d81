"""Minimising the energy in the wave function's parameters."""
