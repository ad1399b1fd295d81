"""A learned potential: a Bayesian linear cluster expansion. Everything is in eV and Å."""
