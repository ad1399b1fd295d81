"""Corrections from a periodic cell to the infinite solid or liquid."""
