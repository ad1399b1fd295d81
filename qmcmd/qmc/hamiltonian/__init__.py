"""The system, its Coulomb interaction and its local energy."""
