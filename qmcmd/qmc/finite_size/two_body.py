"""The two-body size corrections, from the electrons' fluctuating structure factor.

A cell sums over its own wave vectors where the bulk integrates. Per electron, at the density rho:

    dV = D[2 pi S / k^2],      dT = D[rho k^2 u^2 S / 2],      2 rho u = 1 / S - 1 / S_0
    D[f] = integral of f d^3k / (2 pi)^3 - sum over the cell's k != 0 of f / volume

(Holzmann et al., PRB 94, 035126). S_0 is that of the orbitals alone. With this form of dT the sum
is stationary in S, so the virial theorem gives its pressure, (2 dT + dV) / 3 per volume.
`binding.py` adds what comes from the change of S_0.

Only valence electrons count, and all is in atomic units.
"""

from typing import NamedTuple

import numpy as np

from qmcmd.core import lattice
from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import ISOTROPIC, UNIT_STRAINS
from qmcmd.core.system import System
from qmcmd.qmc.finite_size.plasmon import Plasmon

STEP = 1e-4  # of the strain, in a central difference
WINDOW = 14.0  # its width times the shortest lattice vector; shorter waves are summed exactly
REACH = 4.5  # widths
NODES, WEIGHTS = np.polynomial.legendre.leggauss(400)


class Term(NamedTuple):
    energy: Estimate  # Ha for the cell
    by_strain: Estimate  # (6,): dE / d(strain)


def corrections(fit: Plasmon, deviations: list[Plasmon], cell: np.ndarray) -> list[Term]:
    """dV, dT and their sum, in a reduced cell. The fit's independent `deviations` give errors."""
    mean, *others = (_with_gradient(each, cell) for each in (fit, *deviations))
    errors = np.sqrt(sum(((other - mean) ** 2 for other in others), 0 * mean))
    return [
        Term(Estimate(row[0], error[0]), Estimate(row[1:], error[1:]))
        for row, error in zip(mean, errors, strict=True)
    ]


def _with_gradient(fit: Plasmon, cell: np.ndarray) -> np.ndarray:
    """(3, 7): each term's energy and strain derivatives. A shear keeps S(k), and moves the k."""
    width = WINDOW / np.linalg.norm(cell, axis=1).min()
    waves = np.reshape(lattice.half_sphere(cell, REACH * width), (-1, 3)) @ lattice.reciprocal(cell)

    def windowed(model: Plasmon, k: np.ndarray) -> np.ndarray:
        return _energy_densities(model, k) * window(k / width)

    def difference(model: Plasmon, strain: np.ndarray = 0 * UNIT_STRAINS[0]) -> np.ndarray:
        radii, k = (NODES + 1) / 2 * REACH * width, np.linalg.norm(waves - waves @ strain, axis=1)
        integral = windowed(model, radii) @ (WEIGHTS * radii**2) * REACH * width / (4 * np.pi**2)
        return integral - 2 * windowed(model, k).sum(1) / lattice.volume(cell)

    energies = difference(fit)
    shears = STEP * (UNIT_STRAINS - ISOTROPIC[:, None, None] * np.eye(3) / 3)
    changes = [difference(fit, shear) - difference(fit, -shear) for shear in shears]
    gradient = np.transpose(changes) / (2 * STEP)
    gradient -= np.outer(energies * [1, 2], ISOTROPIC) / 3
    table = np.column_stack([energies, gradient]) * fit.density * lattice.volume(cell)
    return np.vstack([table, table.sum(0)])


def window(x: np.ndarray) -> np.ndarray:
    """A Gaussian that is flat at 0 up to the sixth order."""
    return np.exp(-(x**2)) * (1 + x**2 + x**4 / 2)


def _energy_densities(fit: Plasmon, k: np.ndarray) -> np.ndarray:
    """(2, n): the f of dV and of dT."""
    factor = fit.structure_factor(k)
    u = (1 / factor - 1 / fit.of_orbitals(k)) / (2 * fit.density)
    return np.stack([2 * np.pi * factor / k**2, fit.density * k**2 * u**2 * factor / 2])


def likely_error(system: System, twists: np.ndarray | None) -> tuple[float, float]:
    """Of the energy in Ha and the pressure in Ha / bohr^3, as for an electron gas of that density.

    `twists` (T, 3) are fractions of the reciprocal vectors; None stands for a fine grid. Where the
    shell effects and the two-body part cancel, a third of each is left.
    """
    assert system.cell is not None
    gas, volume = Plasmon.of(system), lattice.volume(system.cell)
    cell = lattice.reduction(system.cell) @ system.cell
    pair = corrections(gas, [], cell)[-1]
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
