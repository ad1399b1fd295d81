"""Constant pressure by stochastic cell rescaling (Bernetti and Bussi, J. Chem. Phys. 153, 114107).

ASE's barostats carry momenta that a stored frame lacks, and their thermostats know no force noise.
"""

import numpy as np
from ase import Atoms, units

RELAXATION = 100 * units.fs
SOFTEST = 30 * units.GPa
FASTEST = 2 / RELAXATION  # of log V, so that a start far from the pressure is no shock


def rescale(
    atoms: Atoms,
    pressure: float,
    wanted: float,
    temperature: float,
    timestep: float,
    random: np.random.Generator,
) -> None:
    """d log V = rate (pressure - wanted) + sqrt(2 T rate / V) xi, in ASE's units.

    The `pressure` includes its kinetic part. The rate is dt / (modulus x time), and any guess of
    the modulus gives the same ensemble. Fixed coordinates stay where they are.
    """
    volume, rate = atoms.get_volume(), timestep / RELAXATION / (SOFTEST + 3 * abs(wanted))
    drift, width = rate * (pressure - wanted), np.sqrt(2 * temperature * rate / volume)
    limit = FASTEST * timestep + width
    factor = np.exp((np.clip(drift, -limit, limit) + width * random.standard_normal()) / 3)
    atoms.set_cell(atoms.cell.array * factor, apply_constraint=False)
    atoms.set_positions(atoms.positions * factor)
