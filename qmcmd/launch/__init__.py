"""Starting an engine's ranks and talking to them, and Prefect's environment."""
