"""A checked command, its source of forces, and its sequence of frames."""
