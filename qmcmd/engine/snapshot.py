"""An ensemble as a tree of arrays, with no trace of ranks or devices, and back."""

import dataclasses
from typing import Any

import numpy as np

from qmcmd.core.lattice import volume
from qmcmd.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.hamiltonian.system import System
from qmcmd.optimization.natural_gradient import Curvature
from qmcmd.parallel.ranks import Ranks
from qmcmd.storage.hdf5 import Tree
from qmcmd.vmc.following import walkers_per_rank
from qmcmd.vmc.state import Context, Ensemble, Problem, Training, Walkers, WaveFunction
from qmcmd.wavefunction.augmented_orbitals import bloch_orbitals
from qmcmd.wavefunction.bloch_orbitals import BlochOrbitals
from qmcmd.wavefunction.neural import NeuralWaveFunction
from qmcmd.wavefunction.parameters import Layout
from qmcmd.wavefunction.settings import WaveFunctionSettings
from qmcmd.wavefunction.valence_orbitals import molecular_orbitals

PLAIN_FIELDS = "basis", "first_cell", "ewald_cell", "twists", "weights"  # of the problem


def model_tree(psi: WaveFunction, system: System) -> Tree:
    """The part that carries over to other systems."""
    return {
        "network": psi.model.settings.model_dump(),
        "parameters": psi.model.layout.unpack(psi.parameters),
        "elements": np.unique(system.numbers),
        "pseudopotentials": system.pseudopotentials,
        "periodic": system.cell is not None,
        "age": psi.age,
    }


def to_tree(ensemble: Ensemble, ranks: Ranks) -> Tree:
    (problem, psi, walkers, training), model = ensemble, ensemble.psi.model
    tree = {name: getattr(problem, name) for name in PLAIN_FIELDS} | {
        "system": dataclasses.asdict(problem.system),
        "model": model_tree(psi, problem.system),
        "scatter": psi.scatter,
        "curvature": psi.curvature and psi.curvature._asdict(),
        "walkers": _all_walkers(walkers, ranks),
        "step": walkers.step,
        "training": training._asdict(),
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


def from_tree(tree: Tree, context: Context) -> Ensemble:
    system, layout = System(**tree["system"]), Layout.of(tree["model"]["parameters"])
    network = WaveFunctionSettings(**tree["model"]["network"])
    if "bands" in tree:
        stored = tree["bands"]
        images, miller = tuple(stored["images"].tolist()), _triples(stored["miller"])
        flags = stored["twisted"], stored["shared"]
        orbitals = bloch_orbitals(system.ions)(
            system.ions, system.spins, miller, network.plane_wave_cutoff, images, *flags
        )
        orbitals = dataclasses.replace(orbitals, stretch=_stretch(stored, orbitals, tree))
        model = NeuralWaveFunction(
            network, orbitals, layout, images, _triples(stored["long_waves"])
        )
    else:
        model = NeuralWaveFunction(network, molecular_orbitals(system.ions, system.spins), layout)
    history = {name: tuple(tree["training"][name].tolist()) for name in ("energies", "variances")}
    plain: Tree = {name: tree.get(name) for name in PLAIN_FIELDS}
    tolerance = context.settings.sampling.ewald_tolerance
    curvature = Curvature(**tree["curvature"]) if "curvature" in tree else None
    parameters, age = layout.pack(tree["model"]["parameters"]), tree["model"]["age"]
    return Ensemble(
        Problem(system, Hamiltonian.of(system.ions, plain["ewald_cell"], tolerance), **plain),
        WaveFunction(model, parameters, age, tree.get("scatter"), curvature),
        Walkers(tuple(_share(tree["walkers"], system, context)), tree["step"]),
        Training(**tree["training"] | history),
    )


def gathered(ensemble: Ensemble, ranks: Ranks) -> Ensemble:
    """With the walkers of all ranks."""
    everyone = tuple(_all_walkers(ensemble.walkers, ranks))
    return ensemble._replace(walkers=ensemble.walkers._replace(electrons=everyone))


def shared_out(whole: Ensemble, context: Context) -> Ensemble:
    """A `gathered` ensemble on these ranks, however many it came from."""
    mine = _share(np.stack(whole.walkers.electrons), whole.problem.system, context)
    return whole._replace(walkers=whole.walkers._replace(electrons=tuple(mine)))


def _all_walkers(walkers: Walkers, ranks: Ranks) -> np.ndarray:
    return np.concatenate(ranks.gather(np.stack(walkers.electrons)), axis=1)


def _stretch(stored: Tree, orbitals: BlochOrbitals, tree: Tree) -> float:
    """Format 1 holds the largest wave vector times volume^(1/3), and its wave function keeps it."""
    if "stretch" in stored:
        return float(stored["stretch"])
    size = volume(tree["system"]["cell"])
    return float(stored["cutoff"] / size ** (1 / 3) / orbitals.largest_wave(size))


def _triples(rows: np.ndarray) -> Any:
    return tuple(map(tuple, rows.tolist()))


def _share(walkers: np.ndarray, system: System, context: Context) -> np.ndarray:
    """This rank's part of all walkers (T, W, N, 3). Copies are displaced, so no two are equal."""
    count = walkers_per_rank(context.settings, system, len(walkers), context.ranks)
    indices = np.arange(count) + count * context.ranks.rank
    mine = walkers[:, indices % walkers.shape[1]]
    copies = indices >= walkers.shape[1]
    mine[:, copies] += 0.05 * context.random.standard_normal(mine[:, copies].shape)
    return mine
