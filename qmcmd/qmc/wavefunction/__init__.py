"""Trial wave functions: the neural one, and any that a user writes."""
