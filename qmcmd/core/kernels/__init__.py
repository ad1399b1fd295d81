"""Compiled building blocks. All tuning for XLA lives here."""
