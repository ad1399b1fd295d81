"""The system, its cell and its Coulomb interaction."""
