"""Frames of 64 atoms with their bands: python make_distillation_set.py FRAMES SEED FILE

One liquid is led through random densities, temperatures, shapes and density waves, and now and then
set back to a crystal.
"""

import itertools
import sys

import ase.io
import numpy as np
from ase import units
from ase.build import bulk
from band_energy import band_row
from waves import with_wave

from qmcmd.dynamics import NoisyLangevin
from qmcmd.dynamics.source import SourceCalculator
from qmcmd.potential.source import PotentialSource, load_potential

CRYSTALS = ("bcc", (2, 4, 4)), ("fcc", (2, 2, 4)), ("sc", 4), ("diamond", 2)


def structures(random):
    calculator = SourceCalculator(PotentialSource(load_potential("hydrogen")), is_moving=True)
    for turn in itertools.count():
        if is_crystal := turn % 8 == 0:
            name, repeats = CRYSTALS[random.integers(len(CRYSTALS))]
            atoms = bulk("H", name, a=2.0, cubic=True).repeat(repeats)
            atoms.rattle(random.uniform(0.02, 0.2), rng=random)
        rs, kelvin = random.uniform(1.1, 1.75), 500 + 8000 * random.random() ** 1.5
        shape = random.uniform(0.88, 1.12, 3) * (atoms.cell.lengths() if is_crystal else 1)
        shape[2] *= 1 if is_crystal else random.uniform(1, 3)
        sides = rs * units.Bohr * shape * np.cbrt(4 * np.pi / 3 * len(atoms) / shape.prod())
        atoms.set_cell(sides, scale_atoms=True)
        atoms.calc = with_wave(calculator, atoms, random)
        dynamics = NoisyLangevin(
            atoms, 0.5 * units.fs, temperature_K=kelvin, friction=0.05 / units.fs, rng=random
        )
        for steps in (0 if is_crystal else 140), 40, 40, 40:
            dynamics.run(steps)
            yield atoms.copy()


frames, seed, path = sys.argv[1:]
for atoms in itertools.islice(structures(np.random.default_rng(int(seed))), int(frames)):
    atoms.set_array("momenta", None)
    atoms.positions = atoms.positions.round(5)  # so that the file packs well
    atoms.info["bands"] = band_row(atoms).round(3)
    ase.io.write(path, atoms, append=True)
