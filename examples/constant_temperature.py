"""Langevin dynamics of D2 at 1000 K, corrected for the noise of the forces."""

from ase import Atoms, units

from qmcmd import QMCCalculator
from qmcmd.dynamics import NoisyLangevin

atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], masses=[2.014, 2.014])
atoms.calc = QMCCalculator(preset="quick")
dynamics = NoisyLangevin(atoms, 0.5 * units.fs, temperature_K=1000, friction=0.05 / units.fs)
dynamics.attach(lambda: print(f"bond: {atoms.get_distance(0, 1):.3f} Å"))
dynamics.run(10)
print(f"The noise causes {dynamics.noise_share:.0%} of the friction.")
