"""Poor wave functions of one electron under sodium's s and p channels, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import lebedev_rule
from scipy.special import erf, eval_legendre
from systems import FOUR_SITES, TRICLINIC, assert_within, perturbed_model, quickly

from qmcmd import System, measure
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.core.pseudopotentials import radial
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.observables import space_warp
from qmcmd.qmc.wavefunction.bands import Bands
from qmcmd.qmc.wavefunction.response import coordinate_count, deform

DIMER = System([11, 11], [[0, 0, 0], [0.8, 0.4, 2.1]], spins=(1, 0))
CRYSTAL = System([11], [[0.3, 0.5, 0.2]], 4.5 * np.eye(3), twist=(0.3, -0.2, 0.1))
MADELUNG = 2.837297479  # of the simple cubic lattice
ALPHA, OFFSET = 0.4, np.array([0.5, -0.3, 0.2])
MILLER = np.array([[0, 0, 0], [-1, 0, 0], [0, 1, 0], [-1, 0, -1]])
AMPLITUDES = np.array([1, 0.3j, 0.25, -0.2 + 0.1j])


def log_gaussian(x, nuclei, cell, xp=jnp):
    return -ALPHA * xp.sum((x - 0.7 * nuclei[0] - 0.1 * nuclei[1] - OFFSET) ** 2, axis=-1)


def log_waves(x, nuclei, cell, xp=jnp):
    """The pattern follows the nucleus only in part, so that the force has both of its terms."""
    turns = (x - 0.4 * nuclei[0] + 0.2 * cell[0]) @ xp.linalg.inv(cell) @ (MILLER + CRYSTAL.twist).T
    return xp.log(xp.exp(2j * np.pi * turns) @ AMPLITUDES)


def short_range(log_psi, nuclei, cell, channels):
    """<Psi| V + Z / r |Psi> on spheres about each nucleus."""
    (directions, angular), (nodes, weights) = lebedev_rule(23), np.polynomial.legendre.leggauss(80)
    radii, potential, total = 2.5 * (nodes + 1), DIMER.ions[0].potential, 0
    for nucleus in nuclei:
        psi = np.exp(log_psi(nucleus + radii[:, None, None] * directions.T, nuclei, cell, np))
        shells = radial(potential.local, radii**2) * (np.abs(psi) ** 2 @ angular)
        for order in channels:
            kernel = (2 * order + 1) / (4 * np.pi) * eval_legendre(order, directions.T @ directions)
            projected = np.sum(np.conj(psi * angular) @ kernel * psi * angular, axis=1).real
            shells += radial(potential.channels[order], radii**2) * projected
        total += shells @ (2.5 * weights * radii**2)
    return total


def dimer_energy(nuclei, cell, channels):
    r = np.linalg.norm(nuclei - 0.7 * nuclei[0] - 0.1 * nuclei[1] - OFFSET, axis=1)
    coulomb = 1 / np.linalg.norm(nuclei[0] - nuclei[1]) - np.sum(erf((2 * ALPHA) ** 0.5 * r) / r)
    cores = short_range(log_gaussian, nuclei, cell, channels) * (2 * ALPHA / np.pi) ** 1.5
    return 1.5 * ALPHA + coulomb + cores


def crystal_energy(nuclei, cell, channels):
    volume, norm = np.linalg.det(cell), np.sum(np.abs(AMPLITUDES) ** 2)
    k = 2 * np.pi * (MILLER + CRYSTAL.twist) @ np.linalg.inv(cell).T
    at_nucleus = AMPLITUDES * np.exp(1j * k @ (0.6 * nuclei[0] + 0.2 * cell[0]))
    squares = np.sum((k[:, None] - k) ** 2, axis=-1) + np.diag([np.inf] * len(k))
    attraction = -4 * np.pi / volume * (at_nucleus.conj() @ (1 / squares) @ at_nucleus).real
    kinetic = np.abs(AMPLITUDES) ** 2 @ np.sum(k**2, axis=1) / 2
    cores = short_range(log_waves, nuclei, cell, channels) / volume
    return (kinetic + attraction + cores) / norm - MADELUNG / volume ** (1 / 3)


def exact(system, energy, channels=(0, 1)):
    """The energy, then dE/dp by central differences."""

    def at(change):
        nuclei, cell = system.positions + change[:size].reshape(-1, 3), system.cell
        if cell is None:
            return energy(nuclei, cell, channels)
        stretch = np.eye(3) + np.tensordot(change[size:], UNIT_STRAINS, 1)
        return energy(nuclei @ stretch, cell @ stretch, channels)

    size = system.positions.size
    steps = 1e-4 * np.eye(size + 6 * (system.cell is not None))
    return np.array([at(0 * steps[0]), *((at(step) - at(-step)) / 2e-4 for step in steps)])


@pytest.mark.parametrize(
    ("system", "log_psi", "energy"),
    [(DIMER, log_gaussian, dimer_energy), (CRYSTAL, log_waves, crystal_energy)],
    ids=["open", "twisted cell"],
)
def test_energy_forces_and_stress(system, log_psi, energy):
    result = measure(lambda x, *rest: log_psi(x[0], *rest), system, 400_000)
    parts = [result.energy, result.forces.scaled(-1)]
    parts += [] if system.cell is None else [result.stress.scaled(np.linalg.det(system.cell))]
    mean, error = (np.hstack([np.ravel(part[index]) for part in parts]) for index in (0, 1))
    assert_within((mean, error), exact(system, energy))

    def notices(other):
        """In the forces, and in the stress of a cell."""
        off = np.split(np.abs(mean - other)[1:] > 8 * error[1:], [system.positions.size])
        return all(part.any() for part in off if part.size)

    assert notices(exact(system, energy, (0,)))
    assert notices(exact(system, energy, (1,)))
    pulay = [0, *-result.pulay_forces.mean.ravel()]
    assert np.any(np.abs(pulay) > 8 * error[: len(pulay)])


def test_the_cores_of_the_bands_follow_nuclei_and_strain():
    """The first-order change of log |Psi|, against bands that are solved anew."""
    system = System([13, 1], FOUR_SITES[::2], 1.4 * TRICLINIC, twist=(0.25, -0.1, 0.4))
    model, parameters, geometry, bands = perturbed_model(system, noise=0.02)
    random = np.random.default_rng(0)
    x = np.repeat(system.positions, 2, 0) + 0.6 * random.standard_normal((4, 3))
    weights = space_warp.warp_weights(x, geometry, Hamiltonian.of(system.ions, system.cell, 1e-6))
    change = 1e-5 * random.standard_normal(coordinate_count(geometry))
    amplitude = quickly(jax.vmap(model.log_amplitude, (None, 0, None)))

    def logs(change):
        state, moved, there = space_warp.warped(
            change, weights, bands.geometry_response, bands.state, x, geometry
        )
        solved = Bands(model, parameters, jax.device_get(deform(change, x, geometry)[1])).state
        both = np.stack([moved, moved + 0.3])  # the norm is arbitrary, so compare two points
        return np.array([np.diff(amplitude(each, both, there)[0])[0] for each in (state, solved)])

    linear, anew = (logs(change) - logs(-change)) / 2e-5
    assert abs(anew) > 0.1
    assert linear == pytest.approx(anew, rel=1e-5)
