"""Potentials of formats 1 and 2 lack their training domain and provenance."""

import contextlib
import itertools
from pathlib import Path

import numpy as np

from qmcmd.errors import InputError
from qmcmd.io.folder import LABELS, RunFolder
from qmcmd.io.hdf5 import Tree
from qmcmd.io.labels import read_labels
from qmcmd.io.potentials import POTENTIAL
from qmcmd.potential.domain import DENSITY, FORCE, MARGINS, Domain, Place
from qmcmd.potential.provenance import Provenance

FORCE_RANGE = 0.6, 1.8  # times the usual force, that the labels are taken to span
THINNEST = 1e-3  # atoms / Å^3; molecules among the labels have hidden the lowest density


def migrated(tree: Tree, path: Path) -> tuple[Tree, list[Place]]:
    """The labels of a `learn` run tell both; elsewhere the stored ranges must do.

    Also returns the labels, if they are all that the potential has seen.
    """
    if "ground" not in tree:
        return tree, []
    ground, folder, labels, is_whole = tree["ground"], RunFolder(path.parent), [], False
    with contextlib.suppress(InputError):
        if path.name == POTENTIAL and folder.record()["command"] == "learn":
            labels, is_whole = read_labels(folder.path / LABELS), not folder.settings().potential
    new = {
        "usual_force": ground["force"],
        "domain": _from_ranges(**ground)._asdict(),
        "provenance": Provenance.of(labels).to_tree(),
    }
    return tree | new, [Place.of(label) for label in labels if is_whole]


def _from_ranges(force: float, lowest_density: float, highest_density: float) -> Domain:
    densities = [max(lowest_density, THINNEST), highest_density] if highest_density else []
    corners = list(itertools.product(densities, np.multiply(force, FORCE_RANGE)))
    states = np.full((len(corners), len(MARGINS)), np.nan)
    states[:, [DENSITY, FORCE]] = np.log(np.reshape(corners, (-1, 2)))
    # In a box, a molecule's density is not zero, so only a whole cell's range is trusted.
    has_molecules = lowest_density < highest_density / 10 or not highest_density
    return Domain(states, np.ones(len(states)), has_molecules * 2 * force * FORCE_RANGE[1])
