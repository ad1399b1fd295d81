"""Starting from parameters that were trained elsewhere."""

from pathlib import Path

import numpy as np

from qmcmd.core.system import System
from qmcmd.errors import InputError
from qmcmd.io import checkpoint, hdf5
from qmcmd.settings import VMCSettings, WaveFunctionSettings

HYDROGEN_MODEL = Path(__file__).parents[2] / "models" / "hydrogen.h5"
HYDROGEN_RS = 1.095, 2.005
# These change how the wave function is evaluated, and not what its parameters mean.
FREE_SETTINGS = {"precision", "determinants"}


def find_start(system: System, settings: VMCSettings) -> hdf5.Tree | None:
    """A tree with a `model`, and a run's whole state if there is one; None to start afresh."""
    choice = settings.wavefunction
    if choice == "scratch":
        return None
    if choice is None:
        if system.rs is None or not HYDROGEN_RS[0] <= system.rs <= HYDROGEN_RS[1]:
            return None
        tree = _named(checkpoint.read_model(HYDROGEN_MODEL), "hydrogen")
        same_form = network_of(tree["model"], settings) == settings.network
        return tree if same_form and fits(tree["model"], system) else None

    if choice == "hydrogen":
        tree = checkpoint.read_model(HYDROGEN_MODEL)
    elif (Path(choice) / checkpoint.MODEL).exists():
        tree = checkpoint.read_model(Path(choice) / checkpoint.MODEL)
    elif checkpoint.exists(Path(choice)):
        tree = checkpoint.load(Path(choice))[0]["ensemble"]
    else:
        raise InputError(
            f"--wavefunction {choice} is not `hydrogen`, `scratch`, or the folder of a run."
        )
    if not fits(tree["model"], system) and not same_molecule(tree, system):
        raise InputError(
            f"The wave function `{choice}` does not fit this system. One of a periodic cell serves "
            "any cell of the same elements; one of a molecule needs the same atoms and spins. "
            "Both need the same --pseudopotentials."
        )
    return _named(tree, choice)


def _named(tree: hdf5.Tree, origin: str) -> hdf5.Tree:
    return tree | {"model": tree["model"] | {"origin": origin}}


def fits(model: hdf5.Tree, system: System) -> bool:
    return bool(model["periodic"] and system.cell is not None and _same_ions(model, system))


def _same_ions(model: hdf5.Tree, system: System) -> bool:
    same_elements = np.array_equal(model["elements"], np.unique(system.numbers))
    return same_elements and model["pseudopotentials"] == system.pseudopotentials


def same_molecule(tree: hdf5.Tree, system: System) -> bool:
    if (
        tree["model"]["periodic"]
        or system.cell is not None
        or not _same_ions(tree["model"], system)
    ):
        return False
    stored = tree["system"]
    return (tuple(stored["numbers"]), tuple(stored["spins"])) == (system.numbers, system.spins)


def network_of(model: hdf5.Tree, settings: VMCSettings) -> WaveFunctionSettings:
    """The stored shape, evaluated as the settings ask."""
    asked = settings.network.model_dump(include=FREE_SETTINGS)
    return WaveFunctionSettings(**model["network"] | asked)
