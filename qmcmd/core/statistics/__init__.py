"""Means with their errors."""
