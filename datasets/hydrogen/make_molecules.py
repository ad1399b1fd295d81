"""Write molecular liquids from a classical model: python make_molecules.py ATOMS FRAMES FILE

A potential that has seen few molecules lets them fall apart, and then never meets them again.
"""

import sys

import ase.io
import numpy as np
from ase import Atoms, units

BOND, STIFFNESS = 0.76, 30.0  # Å, and eV / Å^2
HEIGHT, RANGE = 30.0, 0.3  # of the repulsion of other atoms, in eV and Å
MOBILITY = 0.004  # Å^2 / eV in a step


def liquid(count, random):
    rs, thermal = random.uniform(1.38, 1.7), units.kB * random.uniform(700, 3000)
    side = rs * units.Bohr * np.cbrt(4 * np.pi / 3 * count)
    bonded = np.arange(count)[:, None] ^ 1 == np.arange(count)
    bonded &= np.arange(count) < count - 2 * random.choice([0, 0, 0, 1, 2, 4])
    positions = random.uniform(0, side, (count // 2, 3)).repeat(2, 0)
    for cooling in np.r_[np.linspace(5, 1, 1500), np.ones(1500)]:
        positions += random.normal(0, np.sqrt(2 * MOBILITY * cooling * thermal), (count, 3))
        vectors = positions[:, None] - positions
        vectors -= side * np.round(vectors / side)
        r = np.linalg.norm(vectors, axis=-1) + 100 * np.eye(count)
        push = np.where(bonded, STIFFNESS * (BOND - r), HEIGHT / RANGE * np.exp(-r / RANGE))
        positions += MOBILITY * np.sum((push / r)[..., None] * vectors, axis=1)
    return Atoms(f"H{count}", positions, cell=[side] * 3, pbc=True)


count, frames = map(int, sys.argv[1:3])
random = np.random.default_rng([count, frames])
ase.io.write(sys.argv[3], [liquid(count, random) for _ in range(frames)])
