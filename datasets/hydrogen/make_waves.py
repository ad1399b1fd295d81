"""Write liquids of 40 atoms in long cells, with waves: python make_waves.py FRAMES SEED FILE"""

import sys

import ase.io
import numpy as np
from ase import units
from ase.build import bulk
from waves import with_wave

from qmcmd.dynamics import NoisyLangevin
from qmcmd.dynamics.source import SourceCalculator
from qmcmd.potential.source import PotentialSource, load_potential

frames, seed, path = sys.argv[1:]
atoms, random = bulk("H", "bcc", a=1.4, cubic=True) * (2, 2, 5), np.random.default_rng(int(seed))
calculator, liquids = (
    SourceCalculator(PotentialSource(load_potential("hydrogen")), is_moving=True),
    [],
)
for _ in range(int(frames)):
    rs, kelvin = random.uniform(1.15, 1.7), random.uniform(1500, 7000)
    shape = np.array([1, 1, random.uniform(1.4, 2.8)])
    sides = rs * units.Bohr * shape * np.cbrt(4 * np.pi / 3 * len(atoms) / shape.prod())
    atoms.set_cell(sides, scale_atoms=True)
    atoms.calc = with_wave(calculator, atoms, random)
    NoisyLangevin(
        atoms, 0.5 * units.fs, temperature_K=kelvin, friction=0.05 / units.fs, rng=random
    ).run(200)
    liquids.append(atoms.copy())
    del liquids[-1].arrays["momenta"]
ase.io.write(path, liquids)
