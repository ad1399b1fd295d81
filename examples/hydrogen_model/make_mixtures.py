"""Write the training cells of the shipped model of H and He: python make_mixtures.py cells.extxyz

As `make_cells.py`, from pure hydrogen to pure helium, at rs 1.0 to 2.4 and up to 10,000 K.
"""

import sys

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Bohr
from make_cells import BOND, sites, thermalise

# Atoms of H and of He, and the largest rs. Each composition is compiled by itself, so they are few.
SMALL = (14, 1, 2.4), (16, 0, 2.4), (8, 4, 2.4), (14, 1, 2.4), (0, 8, 2.4), (8, 4, 2.4)
COMPOSITIONS = *SMALL, (26, 3, 1.75), *SMALL[:4], (26, 3, 1.75)


def training_cell(hydrogens, heliums, largest_rs, random):
    rs = 1 + (largest_rs - 1) * random.random() ** 1.3
    liquid = random.random() < 0.8
    share = np.clip((rs - 1.15) / 0.4 + random.uniform(-0.5, 0.2), 0, 1)
    molecules = round(hydrogens // 2 * (share if liquid else round(share)))
    temperature = random.uniform(0.004, 0.03) if liquid else random.uniform(0, 0.07) ** 2
    charges = np.repeat([1, 2], [hydrogens, heliums])

    shear = random.uniform(-0.06, 0.06, (3, 3)) * (charges.sum() > 16)
    cell = np.eye(3) + (shear + shear.T) / 2
    cell *= rs * (4 * np.pi / 3 * charges.sum() / np.linalg.det(cell)) ** (1 / 3)
    centres = sites(len(charges) - molecules, random) @ cell
    axes = random.standard_normal((molecules, 3))
    axes *= BOND / 2 / np.linalg.norm(axes, axis=1, keepdims=True)
    ends = np.stack([centres[:molecules] + axes, centres[:molecules] - axes], axis=1)
    positions = np.vstack([ends.reshape(-1, 3), centres[molecules:]])
    if liquid:
        positions = thermalise(positions, cell, molecules, 0.05, 200, random, charges)
    steps = 200 if liquid else 40
    positions = thermalise(positions, cell, molecules, temperature, steps, random, charges)
    atoms = Atoms(charges, positions * Bohr, cell=cell * Bohr, pbc=True)
    atoms.info["twist"] = random.uniform(-0.5, 0.5, 3) * (random.random() < 0.9)
    return atoms


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    ase.io.write(sys.argv[1], [training_cell(*each, generator) for each in COMPOSITIONS * 20])
