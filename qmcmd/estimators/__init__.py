"""Estimators of forces, stress and structure, for any wave function or density.

The modules in `__all__` are public: `from qmcmd.estimators import stein`.
"""

__all__ = ["angles", "cutoffs", "hellmann_feynman", "pulay", "stein", "structure"]
