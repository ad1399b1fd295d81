"""How long short commands take, against the release. Each has the whole machine."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from force_cost import HERE, released_python
from timing import in_turns

from qmcmd.core.estimate import Estimate

ON_POTENTIAL = "md h16_disordered.xyz --potential hydrogen --steps 100 --temperature 3000"
# So little sampling that it is all compilation.
FIRST_SAMPLE = "forces h54_disordered.xyz --twists 2 2 2 --optimization-steps 1 --samples 1"


def _run(python: Path | str, command: str, is_cold: bool) -> None:
    name, structure, *flags = command.split()
    env = {key: value for key, value in os.environ.items() if key != "PJRT_NPROC"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "few.toml").write_text("[sampling]\nwalkers = 16\n")
        env |= {"XDG_CACHE_HOME": folder} if is_cold else {}
        words = python, "-m", "qmcmd", name, HERE / "cells" / structure, "--config", "few.toml"
        subprocess.run([*words, *flags], cwd=folder, env=env, check=True, capture_output=True)


def against_the_release() -> Iterator[str]:
    for command, is_cold, rounds in (ON_POTENTIAL, False, 4), (FIRST_SAMPLE, True, 2):
        sides = (
            partial(_run, each, command, is_cold) for each in (released_python(), sys.executable)
        )
        then, now = in_turns(*sides, rounds=rounds, compiles=not is_cold)
        yield (
            f"{command}, {'cold' if is_cold else 'warm'} cache: took {Estimate.of(then)} s, "
            f"takes {Estimate.of(now)} s, ratio {Estimate.of(then / now)}"
        )
