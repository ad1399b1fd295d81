"""Markov chains that sample |Psi|^2."""
