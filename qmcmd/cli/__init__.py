"""The `qmcmd` command."""
