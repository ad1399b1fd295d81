"""Moving the atoms of a run, and what their trajectory tells."""
