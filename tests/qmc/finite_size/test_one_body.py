"""The correction from the bands."""

import dataclasses

import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, fcc, perturbed_model

from qmcmd import System
from qmcmd.core import lattice
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.finite_size import one_body
from qmcmd.qmc.hamiltonian.symmetry import Symmetry
from qmcmd.qmc.vmc.twists import distinct
from qmcmd.qmc.wavefunction.bands import BAND_PARAMETERS
from qmcmd.qmc.wavefunction.build import covering
from qmcmd.qmc.wavefunction.orbitals.bloch import FIT_SIZE, _bumps
from qmcmd.qmc.wavefunction.orbitals.spectrum import spectrum
from qmcmd.qmc.wavefunction.response import deform


def case(system, used, dense, symmetry=None):
    grids = [
        distinct(lattice.monkhorst_pack((n,) * 3), system, symmetry, False) for n in (used, dense)
    ]
    model, parameters, *_ = perturbed_model(system)
    orbitals = dataclasses.replace(covering(model, system, grids[1][0]).orbitals, twisted=True)
    fits = parameters[model.layout.span(BAND_PARAMETERS)].reshape(-1, FIT_SIZE)
    projector = np.eye(system.positions.size + 6) if symmetry is None else symmetry.projector()
    bands = one_body.BandModel(orbitals, fits, system.positions, system.cell)
    return bands, *grids, projector, Ranks()


def test_the_spectrum_solves_the_hamiltonian():
    bands, (twists, _), *_ = case(System([1] * 4, FOUR_SITES, TRICLINIC), 2, 4)
    where = bands.fits, bands.at(twists[1]), 0
    levels, states = spectrum(bands.orbitals, *where)
    np.testing.assert_allclose(states.conj().T @ states, np.eye(len(levels)), atol=1e-12)
    applied = bands.orbitals.hamiltonian(*where, states)
    np.testing.assert_allclose(applied, states * levels, atol=1e-9)


def test_free_electrons_get_the_energy_of_the_fermi_sphere():
    crystal = fcc(1.31)
    bands, *rest = case(crystal, 2, 18, Symmetry.of(crystal))
    # So small a fade leaves no potential.
    flat = np.linalg.lstsq(np.asarray(_bumps(np.linspace(0.1, 1, 200))).T, -np.ones(200))[0]
    fits = np.zeros_like(bands.fits)
    fits[0] = flat
    found = one_body.correction(bands._replace(fits=fits), *rest)
    # At the twist (1, 1, 1) / 4 one wave is lowest, and three share the next level.
    in_cell = (2 * np.pi / crystal.cell[0, 0]) ** 2 * (3 + 11) / 16
    expected = 4 * 0.3 * ((9 * np.pi / 4) ** (1 / 3) / 1.31) ** 2 - in_cell
    assert abs(expected) > 0.02
    assert found.energy.mean == pytest.approx(expected, abs=5e-4)
    np.testing.assert_allclose(found.gradient.mean[-6:-3], -2 / 3 * expected, atol=2e-3)
    assert found.gap == 0


@pytest.mark.parametrize("spins", [(2, 2), (3, 1)])
def test_forces_and_stress_are_the_derivative_of_the_energy(spins):
    bands, *rest = case(System([1] * 4, FOUR_SITES, TRICLINIC * 0.8, spins), 2, 4)
    derivatives, random = (
        one_body.correction(bands, *rest).gradient.mean,
        np.random.default_rng(0),
    )

    def energy(change):
        nuclei, cell, _ = map(np.asarray, deform(change, np.zeros((0, 3)), bands.at(0))[1])
        return one_body.correction(bands._replace(nuclei=nuclei, cell=cell), *rest).energy.mean

    for moved, size in (slice(12), 5e-3), (slice(12, 15), 1e-3), (slice(15, None), 1e-3):
        step = np.zeros(18)
        step[moved] = size * random.uniform(0.5, 1, 18)[moved] * np.sign(derivatives[moved])
        expected = (energy(step) - energy(-step)) / 2
        assert derivatives @ step == pytest.approx(expected, rel=0.02)


def test_symmetry_changes_nothing():
    cubic = fcc(1.31)
    positions = cubic.positions + np.outer([1, 0, 0, 0], [0.2, 0.2, 0.2])
    crystal = System([1] * 4, positions, cubic.cell)
    whole, reduced = case(crystal, 4, 6), case(crystal, 4, 6, Symmetry.of(crystal))
    assert len(reduced[2][0]) < len(whole[2][0]) / 3
    first, second = one_body.correction(*whole), one_body.correction(*reduced)
    assert np.abs(first.gradient.mean[:12]).max() > 1e-3
    assert second.energy.mean == pytest.approx(first.energy.mean, abs=1e-5)
    np.testing.assert_allclose(second.gradient.mean, first.gradient.mean, atol=5e-5)
