"""Where compiled kernels are kept: in memory, and in a folder from one run to the next."""

import contextlib
import gc
import os
import time
from pathlib import Path

import jax

MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def make_room() -> None:
    """Unload all kernels once they take half of the mappings that Linux allows a process.

    A system's kernels take thousands, and XLA aborts at the limit. The folder still has them.
    """
    with contextlib.suppress(OSError):
        if MAPPINGS.read_bytes().count(b"\n") > int(MOST_MAPPINGS.read_text()) / 2:
            jax.clear_caches()
            gc.collect()


def use_persistent_cache() -> None:
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qmcmd" / "jax"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return  # a read-only home only costs compile time
    with contextlib.suppress(OSError, ImportError):
        drop_cut_entries(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def drop_cut_entries(folder: Path) -> None:
    """JAX writes an entry in place and never replaces it, so one that a kill cut short would stay.

    Only those that are newer than the last look are read.
    """
    from jax._src.compilation_cache import decompress_executable  # no public name can tell

    stamp, now = folder / "checked", time.time()
    since = stamp.stat().st_mtime - 1 if stamp.exists() else 0
    for entry in folder.glob("*-cache"):
        if entry.stat().st_mtime >= since:
            try:
                decompress_executable(entry.read_bytes())
            except Exception:  # each compression has errors of its own
                entry.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (now, now))
