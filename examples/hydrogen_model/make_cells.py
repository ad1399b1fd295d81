"""Write the training cells of the shipped hydrogen model: python make_cells.py cells.extxyz

Thermal crystals and liquids, atomic and molecular, at rs 1.1 to 2.0, in cubic and strained cells at
random twists. They come from a classical model, which is enough to show the network the
surroundings that it will meet.
"""

import sys

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr

BOND, STIFFNESS = 1.4, 0.3  # of a molecule, in bohr and Ha / bohr^2
SIZES = 16, 16, 32, 16, 16, 16, 32, 16, 16, 16, 54, 16, 16, 32, 16, 16
CRYSTALS = {8: ("sc", 2), 16: ("bcc", 2), 27: ("sc", 3), 32: ("fcc", 2), 54: ("bcc", 3)}


def sites(count, random):
    """Fractional coordinates of a cubic crystal of so many, or of a lattice with vacancies."""
    name, repeats = CRYSTALS.get(count, ("bcc", int(np.ceil((count / 2) ** (1 / 3) - 1e-9))))
    crystal = bulk("H", name, a=1, cubic=True) * repeats
    return random.permutation(crystal.get_scaled_positions())[:count]


def thermalise(positions, cell, molecules, temperature, steps, random, charges=None):
    """Brownian dynamics of screened nuclei, of which the first 2 x `molecules` are bonded."""
    count = len(positions)
    charges = np.ones(count) if charges is None else charges
    partner = np.arange(count) ^ 1
    bonded = (partner[:, None] == np.arange(count)) & (partner < 2 * molecules)
    screening = 0.5 * (3 * np.linalg.det(cell) / (4 * np.pi * charges.sum())) ** (1 / 6)
    for _ in range(steps):
        vectors = positions[:, None] - positions
        vectors -= np.round(vectors @ np.linalg.inv(cell)) @ cell
        r = np.linalg.norm(vectors, axis=-1) + 100 * np.eye(count)
        repulsion = (
            np.outer(charges, charges) * np.exp(-r / screening) / r * (1 / r + 1 / screening)
        )
        push = np.where(bonded, STIFFNESS * (BOND - r), np.minimum(repulsion, 0.5))
        drift = 0.5 * np.sum((push / r)[..., None] * vectors, axis=1)
        positions = positions + drift + temperature**0.5 * random.standard_normal((count, 3))
    return positions


def hydrogen(count, rs, molecules, temperature, random, liquid=True, strain=0.0):
    """A cell of `count` atoms, at a temperature in Ha."""
    shear = random.uniform(-strain, strain, (3, 3))
    cell = np.eye(3) + (shear + shear.T) / 2
    cell *= rs * (4 * np.pi / 3 * count / np.linalg.det(cell)) ** (1 / 3)
    centres = sites(count - molecules, random) @ cell
    axes = random.standard_normal((molecules, 3))
    axes *= BOND / 2 / np.linalg.norm(axes, axis=1, keepdims=True)
    ends = np.stack([centres[:molecules] + axes, centres[:molecules] - axes], axis=1)
    positions = np.vstack([ends.reshape(-1, 3), centres[molecules:]])
    if liquid:
        positions = thermalise(positions, cell, molecules, 0.05, 200, random)
    positions = thermalise(positions, cell, molecules, temperature, 200 if liquid else 40, random)
    return Atoms(f"H{count}", positions * Bohr, cell=cell * Bohr, pbc=True)


def training_cell(count, random):
    rs = 1.1 + 0.9 * random.random() ** 1.5
    liquid = random.random() < 0.7
    # Hydrogen turns molecular near rs 1.4.
    share = np.clip((rs - 1.2) / 0.35 + random.uniform(-0.3, 0.3), 0, 1)
    molecules = round(count / 2 * (share if liquid else round(share)))
    temperature = random.uniform(0.004, 0.02) if liquid else random.uniform(0, 0.07) ** 2
    atoms = hydrogen(count, rs, molecules, temperature, random, liquid, strain=0.06 * (count > 16))
    atoms.info["twist"] = random.uniform(-0.5, 0.5, 3) * (random.random() < 0.85)
    return atoms


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    ase.io.write(sys.argv[1], [training_cell(count, generator) for count in SIZES * 15])
