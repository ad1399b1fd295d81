"""How far a cell's values probably lie from the bulk's, before anything is sampled."""

import numpy as np

from qmcmd.core import lattice
from qmcmd.core.system import System
from qmcmd.qmc.finite_size import two_body
from qmcmd.qmc.finite_size.plasmon import Plasmon


def likely_error(system: System, twists: np.ndarray | None) -> tuple[float, float]:
    """Of the energy in Ha and the pressure in Ha / bohr^3, as for an electron gas of that density.

    `twists` (T, 3) are fractions of the reciprocal vectors; None stands for a fine grid. Where the
    shell effects and the two-body part cancel, a third of each is left.
    """
    assert system.cell is not None
    gas, volume = Plasmon.of(system), lattice.volume(system.cell)
    cell = lattice.reduction(system.cell) @ system.cell
    pair = two_body.corrections(gas, [], cell)[-1]
    shells = 0.0
    if twists is not None:
        count = gas.density * volume / 2
        shifts = lattice.reciprocal(system.cell), lattice.reciprocal(cell)
        bloch = lattice.minimum_image(twists @ shifts[0], shifts[1])
        half = np.array(lattice.half_sphere(cell, 2 * gas.fermi_wave + np.abs(shifts[1]).sum() / 2))
        waves = np.vstack([[0, 0, 0], half, -half]) @ shifts[1]
        filled = np.clip(count - np.arange(len(waves)), 0, 1)
        kinetic = np.mean([np.sort(np.sum((waves + k) ** 2, 1)) @ filled for k in bloch])
        shells = kinetic - 0.6 * count * gas.fermi_wave**2
    energies = np.array([pair.energy.mean, -shells])
    pressures = np.array([pair.by_strain.mean[:3].sum(), 2 * shells]) / (3 * volume)
    energy, pressure = (np.linalg.norm([x.sum(), *x / 3]) for x in (energies, pressures))
    return float(energy), float(pressure)
