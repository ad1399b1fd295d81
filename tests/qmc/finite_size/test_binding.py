"""The bands' structure factor, and the forces that the two-body correction gets from it."""

import dataclasses

import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, perturbed_model

from qmcmd import System
from qmcmd.core import lattice
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.finite_size import binding
from qmcmd.qmc.finite_size.band_energy import BandModel, smeared
from qmcmd.qmc.finite_size.band_structure_factor import SMEARING, TWISTS, BandStructureFactor
from qmcmd.qmc.finite_size.plasmon import Plasmon
from qmcmd.qmc.finite_size.two_body import window
from qmcmd.qmc.wavefunction.bands import BAND_PARAMETERS
from qmcmd.qmc.wavefunction.build import covering
from qmcmd.qmc.wavefunction.orbitals.bloch import FIT_SIZE
from qmcmd.qmc.wavefunction.response import deform

WAVES = np.array([[1, 0, 0], [0, -1, 1], [0, 2, 0], [-1, 1, 1], [3, -2, 1]])


def bands_of(scale):
    system = System([1] * 4, FOUR_SITES * scale, TRICLINIC * scale)
    model, parameters, *_ = perturbed_model(system)
    wide = covering(model, system, 3 * TWISTS)
    fits = parameters[model.layout.span(BAND_PARAMETERS)].reshape(-1, FIT_SIZE)
    orbitals = dataclasses.replace(wide.orbitals, twisted=True)
    return BandModel(orbitals, fits, system.positions, system.cell)


def assert_is_gradient(derivatives, function, bands):
    def value(change):
        nuclei, cell, _ = map(np.asarray, deform(change, np.zeros((0, 3)), bands.at(0))[1])
        return function(bands._replace(nuclei=nuclei, cell=cell))

    random = np.random.default_rng(0)
    for moved, size in (slice(12), 5e-3), (slice(12, 15), 1e-3), (slice(15, None), 1e-3):
        step = np.zeros(18)
        step[moved] = size * random.uniform(0.5, 1, 18)[moved] * np.sign(derivatives[moved])
        assert derivatives @ step == pytest.approx((value(step) - value(-step)) / 2, rel=0.02)


def test_the_structure_factor_against_quadrature_over_the_repeat():
    bands, twists = bands_of(0.5), lattice.monkhorst_pack((2, 2, 2))
    levels, states = zip(*bands.lowest(8, np.stack([twists] * 2, 1), 0), strict=True)
    fermi = (12 * np.pi**2 / lattice.volume(bands.cell)) ** (2 / 3) / 2
    filled = (
        8
        * smeared(np.array(levels), np.full(8, 1 / 8), 2, SMEARING / np.cbrt(2) * fermi)[1].ravel()
    )
    assert np.any(abs(filled - 0.5) < 0.45)

    points = 4 * np.pi * lattice.monkhorst_pack((28,) * 3)
    angles = points @ np.transpose(bands.orbitals.miller)
    basis = np.hstack([np.ones((len(points), 1)), 2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles)])
    phases = np.repeat(np.exp(1j * points @ twists.T), 8, axis=1)
    orbitals = basis @ np.hstack(states) * phases
    expected = []
    for wave in WAVES:
        overlaps = orbitals.conj().T * np.exp(0.5j * points @ wave) @ orbitals / len(points)
        expected.append(1 - filled @ np.abs(overlaps) ** 2 @ filled / 16)
    np.testing.assert_allclose(BandStructureFactor(bands, 0).values(WAVES), expected, atol=1e-4)


@pytest.mark.parametrize("scale", [0.5, 1], ids=["metal", "insulator"])
def test_its_gradient_against_finite_differences(scale):
    bands, random = bands_of(scale), np.random.default_rng(0)
    factors = random.standard_normal(len(WAVES))
    derivatives = BandStructureFactor(bands, 0).gradient(WAVES, factors)

    assert_is_gradient(
        derivatives, lambda b: factors @ BandStructureFactor(b, 0).values(WAVES), bands
    )


def test_an_insulators_forces_and_stress_are_the_derivative_of_the_zero_point_energy():
    """What `two_body.py` differentiates is held: the weights, the scale, and the gas's part."""
    bands, gas = bands_of(1), Plasmon.of(System([1] * 4, FOUR_SITES, TRICLINIC), gap=1)
    length = np.linalg.norm(bands.cell, axis=1).min()
    reach = min(binding.REACH / length, binding.SHORTEST_WAVE * gas.fermi_wave)
    waves = np.array(lattice.half_sphere(2 * bands.cell, reach))
    first = np.linalg.norm(waves @ lattice.reciprocal(2 * bands.cell), axis=1)

    def energy(there):
        q = np.linalg.norm(waves @ lattice.reciprocal(2 * there.cell), axis=1)
        q *= np.cbrt(lattice.volume(there.cell) / lattice.volume(bands.cell))
        squares = q**4 * (
            BandStructureFactor(there, 0).values(waves) ** -2 - gas.of_orbitals(q) ** -2
        )
        squares = (squares + (first**2 / gas.of_orbitals(first)) ** 2) / 4
        h = window(first * length / binding.WINDOW) * (
            np.sqrt(squares + 4 * np.pi * gas.density) - squares**0.5
        )
        return 8 / 7 * (h.sum() / 8 - h[np.all(waves % 2 == 0, axis=1)].sum())

    assert_is_gradient(binding.gradient(bands, gas, Ranks()), energy, bands)
