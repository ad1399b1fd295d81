"""Keeps freed workspace in the process. Mapping it anew would cost page faults in every kernel."""

import ctypes
import os

# glibc's variables, each with its number for `mallopt` and the bytes that we set
OPTIONS = {"MALLOC_MMAP_THRESHOLD_": (-3, 2**30), "MALLOC_TRIM_THRESHOLD_": (-1, 2**31 - 1)}


def keep_freed_memory() -> None:
    """It changes nothing without glibc, or where the user has set that variable."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for variable, option in OPTIONS.items():
            if variable not in os.environ:
                mallopt(*option)
