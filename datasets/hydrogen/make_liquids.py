"""Write liquids at random states: python make_liquids.py POTENTIAL STARTS FRAMES SEED FILE

Each sets out from a frame of STARTS. Three in four lie where molecules form and break.
"""

import sys

import ase.io
import numpy as np
from ase import units

from qmcmd import LearnedCalculator
from qmcmd.dynamics import NoisyLangevin

potential, starts, frames, seed, path = sys.argv[1:]
cells, random, liquids = ase.io.read(starts, ":"), np.random.default_rng(int(seed)), []
for index in range(int(frames)):
    lowest, highest = ([1.36, 1000], [1.7, 3200]) if index % 4 else ([1.15, 2500], [1.7, 6500])
    rs, kelvin = random.uniform(lowest, highest)
    atoms = cells[random.integers(len(cells))].copy()
    side = rs * units.Bohr * np.cbrt(4 * np.pi / 3 * len(atoms))
    atoms.set_cell([side] * 3, scale_atoms=True)
    atoms.calc = LearnedCalculator(potential)
    NoisyLangevin(
        atoms, 0.5 * units.fs, temperature_K=kelvin, friction=0.05 / units.fs, rng=random
    ).run(500)
    liquids.append(atoms.copy())
    liquids[-1].info["temperature"] = round(kelvin)
    del liquids[-1].arrays["momenta"]
ase.io.write(path, liquids)
