"""Relax water from a bad start, with pseudopotentials. Experiment has 0.958 Å and 104.5°."""

import numpy as np
from ase import Atoms

from qmcmd import QMCCalculator
from qmcmd.dynamics import NoisyRelaxation

atoms = Atoms("OH2", [[0, 0, 0], [1.06, 0, 0], [-0.42, 0.8, 0]])  # 1.06 and 0.90 Å, at 118°
atoms.calc = QMCCalculator(optimization_steps=250, directory="runs/water")
relaxation = NoisyRelaxation(atoms, force_error=0.1)
relaxation.run()

# The covariance of the positions carries over to bonds and angle.
noise = np.random.default_rng(0).multivariate_normal([0] * 9, relaxation.position_covariance, 1000)
others = [Atoms("OH2", atoms.positions + each.reshape(3, 3)) for each in noise]
for name, of in {
    "first bond (Å)": lambda water: water.get_distance(0, 1),
    "second bond (Å)": lambda water: water.get_distance(0, 2),
    "angle (°)": lambda water: water.get_angle(1, 0, 2),
}.items():
    print(f"{name}: {of(atoms):.4f} +- {np.std([of(other) for other in others]):.4f}")
