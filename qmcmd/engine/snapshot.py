"""An ensemble as a tree of arrays, with no trace of ranks or devices, and back."""

import dataclasses
from typing import Any

import numpy as np

from qmcmd.config import Settings
from qmcmd.engine.ensemble import Ensemble, Training, walkers_per_rank
from qmcmd.hamiltonian.cell import volume
from qmcmd.hamiltonian.system import System
from qmcmd.io.hdf5 import Tree
from qmcmd.optimization.natural_gradient import Curvature
from qmcmd.parallel import Ranks
from qmcmd.wavefunction.bloch_orbitals import BlochOrbitals
from qmcmd.wavefunction.molecular_orbitals import MolecularOrbitals
from qmcmd.wavefunction.neural import NeuralWaveFunction
from qmcmd.wavefunction.parameters import Layout
from qmcmd.wavefunction.settings import WaveFunctionSettings

PLAIN_FIELDS = "basis", "first_cell", "ewald_cell", "twists", "weights", "step", "scatter"


def model_tree(ensemble: Ensemble) -> Tree:
    """The part that carries over to other systems."""
    return {
        "network": ensemble.model.settings.model_dump(),
        "parameters": ensemble.model.layout.unpack(ensemble.parameters),
        "elements": np.unique(ensemble.system.numbers),
        "periodic": ensemble.system.cell is not None,
        "age": ensemble.age,
    }


def to_tree(ensemble: Ensemble, ranks: Ranks) -> Tree:
    model, curvature = ensemble.model, ensemble.curvature
    tree = {name: getattr(ensemble, name) for name in PLAIN_FIELDS} | {
        "model": model_tree(ensemble),
        "system": dataclasses.asdict(ensemble.system),
        "walkers": np.concatenate(ranks.gather(np.stack(ensemble.walkers)), axis=1),
        "curvature": None if curvature is None else curvature._asdict(),
        "training": dataclasses.asdict(ensemble.training),
    }
    if isinstance(model.orbitals, BlochOrbitals):
        tree["bands"] = {
            "miller": model.orbitals.miller,
            "stretch": model.orbitals.stretch,
            "long_waves": model.long_waves,
            "images": model.images,
            "twisted": model.orbitals.twisted,
            "shared": model.orbitals.shared,
        }
    return tree


def from_tree(
    tree: Tree, settings: Settings, ranks: Ranks, random: np.random.Generator
) -> Ensemble:
    system, layout = System(**tree["system"]), Layout.of(tree["model"]["parameters"])
    network = WaveFunctionSettings(**tree["model"]["network"])
    if "bands" in tree:
        stored = tree["bands"]
        images, miller = tuple(stored["images"].tolist()), _triples(stored["miller"])
        flags = stored["twisted"], stored["shared"]
        orbitals = BlochOrbitals(
            system.numbers, system.spins, miller, network.plane_wave_cutoff, images, *flags
        )
        orbitals = dataclasses.replace(orbitals, stretch=_stretch(stored, orbitals, tree))
        model = NeuralWaveFunction(
            network, orbitals, layout, images, _triples(stored["long_waves"])
        )
    else:
        model = NeuralWaveFunction(network, MolecularOrbitals(system.numbers, system.spins), layout)
    history = {name: tree["training"][name].tolist() for name in ("energies", "variances")}
    plain: Tree = {name: tree.get(name) for name in PLAIN_FIELDS}
    return Ensemble(
        **plain,
        system=system,
        model=model,
        parameters=layout.pack(tree["model"]["parameters"]),
        age=tree["model"]["age"],
        walkers=list(_share(tree["walkers"], settings, ranks, random)),
        curvature=Curvature(**tree["curvature"]) if "curvature" in tree else None,
        training=Training(**tree["training"] | history),
    )


def _stretch(stored: Tree, orbitals: BlochOrbitals, tree: Tree) -> float:
    """Format 1 holds the largest wave vector times volume^(1/3), and its wave function keeps it."""
    if "stretch" in stored:
        return float(stored["stretch"])
    size = volume(tree["system"]["cell"])
    return float(stored["cutoff"] / size ** (1 / 3) / orbitals.largest_wave(size))


def _triples(rows: np.ndarray) -> Any:
    return tuple(map(tuple, rows.tolist()))


def _share(
    walkers: np.ndarray, settings: Settings, ranks: Ranks, random: np.random.Generator
) -> np.ndarray:
    """This rank's part of all walkers (T, W, N, 3). Copies are displaced, so no two are equal."""
    count = walkers_per_rank(settings, len(walkers), ranks)
    indices = np.arange(count) + count * ranks.rank
    mine = walkers[:, indices % walkers.shape[1]]
    copies = indices >= walkers.shape[1]
    mine[:, copies] += 0.05 * random.standard_normal(mine[:, copies].shape)
    return mine
