"""Estimators of forces, stress and structure, for any wave function or density."""
