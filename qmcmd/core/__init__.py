"""What every layer shares: units, lattices, progress, and the base of all settings."""
