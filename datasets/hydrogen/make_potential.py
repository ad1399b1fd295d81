"""Make the network potential: python make_potential.py STEPS FOLDER FILE ...

The network's weights are kept in the folder as it trains, and any that are there are the start.
With no steps, only the terms are fitted again.
"""

import sys
from dataclasses import replace
from pathlib import Path

import ase.io
import equivariant
import jax
import numpy as np
import training
from flax.traverse_util import flatten_dict, unflatten_dict
from teacher import Teacher, term_widths

from qmcmd.io.folder import POTENTIAL
from qmcmd.io.labels import read_labels
from qmcmd.potential.domain import Domain
from qmcmd.potential.model import ModelError, Potential
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.models.network import Network
from qmcmd.potential.provenance import Provenance
from qmcmd.potential.training import regression
from qmcmd.potential.training.rows import Rows

BASIS = Basis.of((1,), training.CUTOFF, 60)
WEIGHTS = "weights.npz"


def read_weights(path):
    weights = unflatten_dict(dict(np.load(path)), sep="/")
    del weights["format_version"]
    return weights


def train(teacher, frames, steps, path):
    examples, unseen = [], []
    for index, atoms in enumerate(frames):
        is_unseen = index // 4 % 20 == 3  # four in a row are of one state
        (unseen if is_unseen else examples).append(
            training.Example.of(atoms, teacher.targets(atoms))
        )
    start = read_weights(path) if path.exists() else None
    for step, weights in training.train(examples, steps, np.random.default_rng(0), start):
        if step % 2000 == 0 or step == steps:
            np.savez(path, format_version=1, **flatten_dict(weights, sep="/"))
            print(f"Step {step}: off by {training.force_error(weights, unseen):.3f} eV/Å")


def potential(teacher, labels, weights):
    """The prior stays wide, or the errors would not grow where there are no labels."""
    matrices = jax.device_get(equivariant.matrices(jax.tree.map(np.float64, weights)))
    network = Network(training.CUTOFF, equivariant.PAIRS, matrices)
    rows = []
    for label, error in zip(labels, teacher.size_errors(), strict=True):
        own = Rows.of(BASIS, label, network)
        rows.append(own._replace(values=own.values - error, whole=own.whole - error))
    force, centre = regression.usual_force(rows), np.zeros(BASIS.size)
    centre[0] = training.MEAN_ENERGY
    prior = np.diag(np.r_[1, term_widths(BASIS, (0.5, 0, -1, -2), 0.4)])
    model_error = ModelError(0.1, 0.2, 0.1, 0.2)
    start = Potential(BASIS, centre, prior, model_error, force, Domain.of([]), {}, network)
    provenance = Provenance.of(labels)._replace(pseudopotentials="none")
    return replace(regression.fit(BASIS, rows, start), provenance=provenance)


if __name__ == "__main__":
    steps, folder = int(sys.argv[1]), Path(sys.argv[2])
    folder.mkdir(parents=True, exist_ok=True)
    files = sorted(Path(__file__).parent.glob("labels-*.extxyz"))
    labels = [label for path in files for label in read_labels(path)]
    teacher = Teacher(labels)
    if steps:
        frames = [atoms for path in sys.argv[3:] for atoms in ase.io.read(path, ":")]
        train(teacher, frames, steps, folder / WEIGHTS)
    potential(teacher, labels, read_weights(folder / WEIGHTS)).write(folder / POTENTIAL)
