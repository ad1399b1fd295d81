"""Where a potential's file is found."""

from importlib import resources
from pathlib import Path

from qmcmd.errors import InputError

POTENTIAL = "potential.h5"
SHIPPED = {"hydrogen": "hydrogen_potential.h5"}


def locate(name: str) -> Path:
    """From the name of a shipped potential, a run's folder, or a file."""
    if name in SHIPPED:
        return Path(str(resources.files("qmcmd") / "models" / SHIPPED[name]))
    path = Path(name)
    if not (found := path / POTENTIAL if path.is_dir() else path).is_file():
        raise InputError(
            f"There is no potential at {found}. Give the folder of a `learn` or `fit` run, its "
            f"{POTENTIAL}, or `hydrogen`."
        )
    return found
