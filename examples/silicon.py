"""Silicon's lattice constant, from where the pressure crosses zero."""

import numpy as np
from ase.build import bulk
from ase.units import GPa

from qmcmd import QMCCalculator

# Two atoms on eight twists. Without them, it gives the bulk's values.
calculator = QMCCalculator(
    twists=(2, 2, 2), opposite_twist=True, optimization_steps=150, samples=16_384
)
sides, pressures, errors = np.array([5.22, 5.38]), [], []
for side in sides:
    atoms = bulk("Si", a=side)
    pressures.append(-calculator.get_stress(atoms)[:3].mean() / GPa)
    errors.append(calculator.errors["stress"][:3].mean() / GPa)  # at most this
    print(f"{side} Å: {pressures[-1]:.1f} +- {errors[-1]:.1f} GPa")

fall = pressures[0] - pressures[1]
constant = sides[0] + np.ptp(sides) * pressures[0] / fall
error = np.ptp(sides) * np.hypot(errors[0] * pressures[1], errors[1] * pressures[0]) / fall**2
print(f"a0 = {constant:.3f} +- {error:.3f} Å")
