"""Write the training cells of the shipped hydrogen model: python make_cells.py cells.extxyz

Cubic cells of 16 and 32 atoms at rs 1.1 to 1.6, at Gamma and at a twist: shaken crystals, atomic
liquids and molecular liquids. The liquids come from soft spheres, which is enough to show the
network the surroundings that it will meet.
"""

import sys

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr

random = np.random.default_rng(0)


def crystal(count, side):
    lattice = bulk("H", "bcc" if count == 16 else "fcc", a=side / 2, cubic=True) * 2
    return lattice.positions + random.uniform(0.03, 0.2) * random.standard_normal((count, 3))


def liquid(count, side, molecules):
    """Push overlapping atoms apart, holding each molecule near 1.4 bohr."""
    positions = random.uniform(0, side, (count, 3))
    bonded = np.zeros((count, count), bool)
    for first in range(0, 2 * molecules, 2):
        bonded[first, first + 1] = bonded[first + 1, first] = True
    diameter = 0.95 * side / count ** (1 / 3) * (1 + 0.3 * molecules / count)
    for _ in range(400):
        vectors = positions[:, None] - positions
        vectors -= side * np.round(vectors / side)
        distances = np.linalg.norm(vectors, axis=-1) + side * np.eye(count)
        push = np.where(bonded, 3 * (1.4 - distances), np.maximum(diameter - distances, 0))
        positions += 0.1 * np.sum((push / distances)[..., None] * vectors, axis=1)
    return positions + 0.07 * random.standard_normal((count, 3))


cells = []
for index, rs in enumerate(random.permutation(np.linspace(1.1, 1.6, 24))):
    count = 32 if index % 4 == 3 else 16
    side = (4 * np.pi / 3 * count) ** (1 / 3) * rs
    molecules = int(count / 2 * np.clip((rs - 1.25) / 0.3, 0, 1))
    positions = crystal(count, side) if index % 3 == 0 else liquid(count, side, molecules)
    atoms = Atoms(f"H{count}", positions * Bohr, cell=[side * Bohr] * 3, pbc=True)
    twisted = index % 4 in (1, 2) and index % 8 != 6
    atoms.info["twist"] = twisted * random.choice([-1, 1], 3) * random.permutation([0.1, 0.25, 0.4])
    cells.append(atoms)
ase.io.write(sys.argv[1], cells)
