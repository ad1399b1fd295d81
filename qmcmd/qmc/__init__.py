"""Quantum Monte Carlo: energy, forces and stress of the electrons at fixed nuclei."""
