"""Write dense liquids of 54 atoms: python make_dense.py FRAMES SEED FILE"""

import sys

import ase.io
import numpy as np
from ase import units
from ase.build import bulk

from qmcmd import LearnedCalculator
from qmcmd.dynamics import NoisyLangevin

frames, seed, path = sys.argv[1:]
atoms, random = bulk("H", "bcc", a=1.4, cubic=True).repeat(3), np.random.default_rng(int(seed))
atoms.calc, liquids = LearnedCalculator("hydrogen"), []
for rs in np.linspace(1.15, 1.4, int(frames)):
    atoms.set_cell([rs * units.Bohr * np.cbrt(4 * np.pi / 3 * len(atoms))] * 3, scale_atoms=True)
    kelvin = random.uniform(2500, 6500)
    NoisyLangevin(
        atoms, 0.5 * units.fs, temperature_K=kelvin, friction=0.05 / units.fs, rng=random
    ).run(200)
    liquids.append(atoms.copy())
    del liquids[-1].arrays["momenta"]
ase.io.write(path, liquids)
