"""One module for each command: its defaults, its checks and its work. None needs Prefect."""
