"""The defaults that depend on the command and on its structures. A new run stores the outcome."""

from typing import Any

import numpy as np
from ase import Atoms

from qmcmd.errors import InputError
from qmcmd.io.atoms import default_pseudopotentials, is_bulk, to_system
from qmcmd.io.config import merge, resolve
from qmcmd.jobs.source import load_potential
from qmcmd.qmc.engine.transfer import find_start
from qmcmd.settings import Settings

RUN_ON_A_POTENTIAL = "forces", "md", "relax", "eos"
# Shrinkage leaves a bias in the forces, which no fit averages away.
LABELS = {"estimators": {"shrinkage": False}}
# To a fit, many noisy labels are worth most. A wave function that was trained on such cells needs
# no optimisation, and so few walkers.
CHEAP_LABELS = {"preset": "quick", **LABELS}
WHEN_TRAINED = {"optimization_steps": 0, "sampling": {"walkers": 64, "samples": 2048}}


def is_learned(command: str, settings: Settings) -> bool:
    return settings.potential is not None and command in RUN_ON_A_POTENTIAL


def with_defaults(command: str, given: dict[str, Any], frames: list[Atoms]) -> dict[str, Any]:
    """The `given` settings over those defaults."""
    settings = resolve(options=given)
    if command == "fit" or is_learned(command, settings):
        return merge({"relax": {"steps": 2000}} if command == "relax" else {}, given)
    if command == "learn" and settings.potential:
        given = merge(load_potential(settings).provenance.defaults(frames, settings), given)
    # For all frames alike, or their energies could not be compared.
    numbers = np.concatenate([atoms.numbers for atoms in frames])
    defaults: dict[str, Any] = {"pseudopotentials": default_pseudopotentials(numbers)}
    if command == "eos":
        cells = [scaled(frames[0], scale) for scale in settings.eos.scales]
        defaults["bulk"] = all(is_bulk(atoms, settings) for atoms in cells)
    elif command == "train":
        defaults["bulk"] = False  # it measures nothing, and each frame may have its own twist
    elif len(choices := {is_bulk(atoms, settings) for atoms in frames}) == 1:
        defaults["bulk"] = choices.pop()
    options = merge(merge(defaults, LABELS if command == "label" else {}), given)
    if command == "relax" and options["bulk"]:
        # Its probing moves break any symmetry, and it takes its precision from the first noise.
        options["symmetry"] = False
    if command in ("learn", "check"):
        is_cheapest = "preset" not in given and _are_trained(frames, resolve(options=options))
        return merge(CHEAP_LABELS | (WHEN_TRAINED if is_cheapest else {}), options)
    return options


def _are_trained(frames: list[Atoms], settings: Settings) -> bool:
    try:
        systems = [to_system(atoms, settings) for atoms in frames]
    except InputError:
        return False
    return all(find_start(system, settings) for system in systems)


def scaled(atoms: Atoms, factor: float) -> Atoms:
    """A copy with all lengths multiplied."""
    copy = atoms.copy()
    copy.set_cell(atoms.cell * factor, scale_atoms=True, apply_constraint=False)
    return copy
