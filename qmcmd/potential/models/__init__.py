"""Interatomic potentials as functions of a neighbour graph."""
