"""Relax H2 from an ASE script."""

from ase import Atoms

from qmcmd import QMCCalculator
from qmcmd.dynamics import NoisyRelaxation

atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.65]])
atoms.calc = QMCCalculator(preset="quick")
relaxation = NoisyRelaxation(atoms, force_error=0.05)
relaxation.run()
error = 2 * relaxation.position_errors[0, 2]  # the two atoms err in opposite directions
print(f"bond: {atoms.get_distance(0, 1):.4f} +- {error:.4f} Å")
