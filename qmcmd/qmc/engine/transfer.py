"""Starting from parameters that were trained elsewhere."""

import contextlib
from pathlib import Path

import numpy as np

from qmcmd.core.system import System, ions_of
from qmcmd.errors import InputError
from qmcmd.io import checkpoint, hdf5
from qmcmd.io.folder import POTENTIAL
from qmcmd.qmc.wavefunction import elements
from qmcmd.settings import VMCSettings, WaveFunctionSettings

MODELS = Path(__file__).parents[2] / "models"
HYDROGEN_MODEL = MODELS / "hydrogen.h5"
# The shipped models, the best first, with the range of rs in which each was trained.
SHIPPED = {HYDROGEN_MODEL: (1.095, 2.005), MODELS / "hydrogen_helium.h5": (0.995, 2.405)}
SHIPPED_NAME = "hydrogen"
# These change how the wave function is evaluated, and not what its parameters mean.
FREE_SETTINGS = {"precision", "determinants"}


def find_start(system: System, settings: VMCSettings) -> hdf5.Tree | None:
    """A tree with a `model`, and a run's whole state if there is one; None to start afresh."""
    tree = _chosen(system, settings)
    if tree is None or same_molecule(tree, system):
        return tree
    if not fits(tree["model"], system):
        raise InputError(
            f"The wave function `{settings.wavefunction}` does not fit this system. One of a "
            "periodic cell serves any cell of its elements; one of a molecule needs the same atoms "
            "and spins. Both need the same --pseudopotentials."
        )
    return tree if _same_ions(tree["model"], system) else {"model": restricted(tree, system)}


def find_partial_start(system: System, settings: VMCSettings) -> hdf5.Tree | None:
    """The same for training, which can add the elements that a model lacks."""
    tree = _chosen(system, settings)
    is_alike = tree and network_of(tree["model"], settings) == settings.network
    if tree and is_alike and _shares_elements(tree["model"], system):
        return {"model": restricted(tree, system)}
    return find_start(system, settings)


def _chosen(system: System, settings: VMCSettings) -> hdf5.Tree | None:
    """What the settings name, which need not fit; by default a shipped model that does."""
    choice = settings.wavefunction
    if choice == "scratch":
        return None
    if choice is None or choice == SHIPPED_NAME:
        return _shipped(system, settings)
    if (Path(choice) / checkpoint.MODEL).exists():
        return _named(checkpoint.read_model(Path(choice) / checkpoint.MODEL), choice)
    if checkpoint.exists(Path(choice)):
        return _named(checkpoint.load(Path(choice))[0]["ensemble"], choice)
    if (path := Path(choice) / POTENTIAL if Path(choice).is_dir() else Path(choice)).is_file():
        with contextlib.suppress(hdf5.DamagedFileError):
            return _named(hdf5.read(path, "potential", "wavefunction"), choice)
    raise InputError(
        f"--wavefunction {choice} is not `hydrogen`, `scratch`, or the folder of a run."
    )


def _shipped(system: System, settings: VMCSettings) -> hdf5.Tree | None:
    tree = _shipped_for([system])
    if settings.wavefunction:
        return tree or _named(checkpoint.read_model(list(SHIPPED)[-1]), SHIPPED_NAME)
    return tree if tree and network_of(tree["model"], settings) == settings.network else None


def _shipped_for(systems: list[System]) -> hdf5.Tree | None:
    for path, (least, most) in SHIPPED.items():
        if all(least <= (system.rs or 0) <= most for system in systems):
            tree = _named(checkpoint.read_model(path), SHIPPED_NAME)
            if all(fits(tree["model"], system) for system in systems):
                return tree
    return None


def serving_all(
    systems: list[System], folders: list[Path], other: hdf5.Tree | None
) -> hdf5.Tree | None:
    """A model for all these cells: a shipped one, that of a run's folder, or the `other`."""
    if tree := _shipped_for(systems):
        return tree["model"]
    runs = (checkpoint.load(folder)[0] for folder in folders if checkpoint.exists(folder))
    models = [*(run["ensemble"]["model"] for run in runs if "ensemble" in run), other]
    return next((m for m in models if m and all(fits(m, system) for system in systems)), None)


def _named(tree: hdf5.Tree, origin: str) -> hdf5.Tree:
    return tree | {"model": tree["model"] | {"origin": origin}}


def fits(model: hdf5.Tree, system: System) -> bool:
    return _shares_elements(model, system) and set(system.numbers) <= set(model["elements"])


def _shares_elements(model: hdf5.Tree, system: System) -> bool:
    """Whether both are periodic, and treat the elements that they share alike."""
    shared = tuple(np.intersect1d(model["elements"], system.numbers).tolist())
    if not (shared and model["periodic"] and system.cell is not None):
        return False
    return ions_of(shared, model["pseudopotentials"]) == ions_of(shared, system.pseudopotentials)


def restricted(tree: hdf5.Tree, system: System) -> hdf5.Tree:
    """The tree's model, without the elements that the system lacks."""
    model = tree["model"]
    kept = np.intersect1d(model["elements"], system.numbers).tolist()
    parameters = elements.restricted(model["parameters"], model["elements"], kept)
    return model | {"elements": kept, "parameters": parameters}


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
