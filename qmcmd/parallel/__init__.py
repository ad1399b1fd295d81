"""Collective operations over ranks."""
