"""The corrections from the structure factor."""

from dataclasses import replace

import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, bcc

from qmcmd import System
from qmcmd.core import lattice
from qmcmd.core.estimate import Estimate
from qmcmd.qmc.finite_size.plasmon import Plasmon
from qmcmd.qmc.finite_size.two_body import corrections


def test_a_large_gas_has_the_known_first_two_orders():
    """A term in |k| adds a lattice sum of 1 / L^4, which is 16.5323 for a cube of unit side."""
    rs, count = 1.31, 16_000
    side = (4 * np.pi / 3 * count) ** (1 / 3) * rs
    gas = Plasmon(count / side**3, 0, 2 * np.pi / side, metallic=1)
    potential, kinetic, _ = corrections(gas, [], side * np.eye(3))
    leading = np.sqrt(3 / rs**3) / 4
    second = -gas.fermi_wave / 3 * 16.5323 / (np.pi**2 * side)
    assert potential.energy.mean == pytest.approx(leading, rel=1e-3)
    assert kinetic.energy.mean - leading == pytest.approx(second, rel=0.03)


def test_an_insulator_gains_the_shift_of_its_zero_point_energy():
    """An oscillator at the gap E is stiffened to sqrt(E^2 + w_p^2)."""
    crystal = bcc(6, 2.0)
    insulator, plasma = replace(Plasmon.of(crystal, gap=1), binding=1), np.sqrt(3 / 2.0**3)
    total = corrections(insulator, [], crystal.cell)[-1].energy.mean
    assert total == pytest.approx(plasma * (2**0.5 - 1) / 2, rel=0.01)


def test_the_stress_is_the_derivative_of_the_energy():
    def total(strain):
        stretch = np.eye(3) + np.tensordot(strain, lattice.UNIT_STRAINS, 1)
        system = System([1] * 4, FOUR_SITES @ stretch, TRICLINIC * [0.6, 0.7, 1] @ stretch)
        return corrections(Plasmon.of(system), [], system.cell)[-1]

    derivatives = [(total(s).energy.mean - total(-s).energy.mean) / 2e-3 for s in 1e-3 * np.eye(6)]
    assert np.abs(derivatives[3:]).min() > 1e-3
    np.testing.assert_allclose(total(np.zeros(6)).by_strain.mean, derivatives, atol=1e-4)


@pytest.mark.parametrize("gap", [0, 0.3])
def test_the_fit_finds_the_truth_within_its_error(gap):
    crystal, random = bcc(2, 1.31), np.random.default_rng(0)
    start = Plasmon.of(crystal, gap)
    truth = replace(start, binding=0.6, local_field=1.5)
    k = np.linalg.norm(
        lattice.half_sphere(crystal.cell, 3.3) @ lattice.reciprocal(crystal.cell), axis=1
    )
    exact, misses = truth.structure_factor(k), []
    expected = corrections(truth, [], crystal.cell)[0].energy.mean
    for _ in range(60):
        noisy = Estimate(exact * random.normal(1, 0.01, len(k)), 0.01 * exact)
        found = corrections(*start.fitted(k, noisy), crystal.cell)[0].energy
        misses.append((found.mean - expected) / found.error)
    assert abs(np.mean(misses)) < 0.4
    assert np.std(misses) == pytest.approx(1, abs=0.3)
