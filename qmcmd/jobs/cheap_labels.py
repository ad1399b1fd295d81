"""The defaults of `learn` and `check`. To a fit, many noisy labels are worth most."""

from typing import Any

from ase import Atoms

from qmcmd.engine.transfer import find_start
from qmcmd.errors import InputError
from qmcmd.inputs.atoms import to_system
from qmcmd.inputs.config import merge, resolve

# A wave function that was trained on such cells needs no optimisation, and so few walkers.
WHEN_TRAINED = {"optimization_steps": 0, "sampling": {"walkers": 64, "samples": 2048}}
# The usual shrinking of the forces' noise leaves a bias, which no fit averages away.
ALWAYS = {"preset": "quick", "estimators": {"softest_gap": 0}}


def with_cheap_labels(given: dict[str, Any], frames: list[Atoms]) -> dict[str, Any]:
    """`bulk` wherever it applies; and unless a preset is given, the cheapest sound sampling."""
    settings = resolve(options=merge(given, {"bulk": True}))
    try:
        systems = [to_system(atoms, settings) for atoms in frames]
    except InputError:
        return merge(ALWAYS, given)
    is_cheapest = "preset" not in given and all(find_start(each, settings) for each in systems)
    return merge({"bulk": True, **ALWAYS, **(WHEN_TRAINED if is_cheapest else {})}, given)
