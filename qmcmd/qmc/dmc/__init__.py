"""Fixed-node and fixed-phase diffusion Monte Carlo, as a correction to a VMC result."""
