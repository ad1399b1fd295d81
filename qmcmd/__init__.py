"""Ab-initio molecular dynamics on neural variational Monte Carlo.

The four names below are the whole public Python interface, with `qmcmd.dynamics`,
`qmcmd.estimators` and `qmcmd.workflows`. Importing the package turns on JAX's float64.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import jax

from qmcmd.errors import InputError
from qmcmd.hamiltonian.system import System

if TYPE_CHECKING:
    from qmcmd.calculator import QMCCalculator
    from qmcmd.engine.user import measure

jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__all__ = ["InputError", "QMCCalculator", "System", "measure"]

# Loaded on first use, so that bad input is refused before Flax and ASE are imported.
_HOMES = {"QMCCalculator": "qmcmd.calculator", "measure": "qmcmd.engine.user"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'qmcmd' has no attribute {name!r}")
