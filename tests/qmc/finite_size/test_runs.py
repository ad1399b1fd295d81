"""Whole measurements on many twists, and with the size corrections."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from engines import assert_agree, engine, evaluate
from systems import FOUR_SITES, TRICLINIC, bcc

from qmcmd import QMCCalculator, System
from qmcmd.core.estimate import Estimate
from qmcmd.core.ranks import Ranks
from qmcmd.errors import InputError
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.qmc.observables.accumulator import pooled
from qmcmd.qmc.observables.orbital_response import _Covariance
from qmcmd.qmc.source import notes
from qmcmd.qmc.vmc import size_correction


@pytest.fixture(autouse=True)
def _coarse_bands(monkeypatch):
    monkeypatch.setattr(size_correction, "DENSE_SPAN", 400)


def test_a_few_walkers_at_each_twist_tell_the_error_together():
    random = np.random.default_rng(0)
    weights, centres, spreads = random.dirichlet(np.ones(50)), *random.uniform(1, 9, (2, 50, 1, 1))
    values = centres + spreads * random.standard_normal((50, 4, 2000))
    mean, error = Estimate.of(pooled(values, weights, Ranks()))
    exact = np.linalg.norm(weights * spreads.ravel()) / 2
    np.testing.assert_allclose(mean, np.tensordot(weights, values.mean(1), 1))
    assert np.sqrt(np.mean(error**2)) == pytest.approx(exact, rel=0.02)
    assert error.std() < 0.2 * exact


def test_the_bands_covariance_has_no_bias_on_four_walkers():
    random, found = np.random.default_rng(0), []
    for _ in range(3000):
        covariance = _Covariance(5.0, 0, 0, [np.zeros((4, 1))], [np.zeros((4, 1))])
        for energy in random.standard_normal((2, 4)):
            covariance = covariance.added(np.ones(4), energy, [3 + energy[:, None]], ())
        found.append(covariance.centred()[0].mean() / 2)
    assert np.mean(found) == pytest.approx(1, abs=0.04)  # plain centring gives 7 / 8


@pytest.mark.slow
def test_a_cubic_crystal_is_isotropic_and_the_same_without_its_symmetry():
    options = {"bulk": True, "twists": (4, 4, 4), "samples": 16_384, "optimization_steps": 0}
    reduced, whole = (evaluate(bcc(1, 1.31), symmetry=use, **options) for use in (True, False))
    assert (reduced.size_correction.twists, whole.size_correction.twists) == (4, 32)
    isotropic = -reduced.pressure.mean * np.array([1, 1, 1, 0, 0, 0])
    np.testing.assert_allclose(reduced.stress.mean, isotropic, atol=1e-9)
    np.testing.assert_allclose(reduced.forces.mean, 0, atol=1e-9)
    assert_agree(reduced.energy, whole.energy, 0.01)
    assert_agree(reduced.stress, whole.stress, 0.1 * reduced.pressure.mean)
    assert_agree(reduced.forces, whole.forces)


@pytest.mark.slow
def test_a_crystal_that_loses_its_symmetry_keeps_its_wave_function_and_gets_forces(tmp_path):
    crystal, options = bcc(1, 1.31), {"bulk": True, "twists": (4, 4, 4), "samples": 8192}
    using = engine(tmp_path, **options)
    assert evaluate(crystal, using).size_correction.twists == 4
    moved = System([1, 1], crystal.positions + np.outer([1, 0], [0.8, 0.7, 0.6]), crystal.cell)
    using.optimize(moved)
    using.save()
    result = using.measure()
    assert result.size_correction.twists == 32
    assert using.vmc.training.warm
    assert np.all(result.forces.mean[0] < -4 * result.forces.error[0])  # from the near neighbour
    resumed = engine(tmp_path, **options)
    resumed.restore()
    assert resumed.measure().energy == result.energy


@pytest.mark.slow
def test_with_no_flags_a_small_cell_has_the_pressure_of_the_solid():
    """Cells of 16, 54 and 128 atoms agree on 268 GPa."""
    atoms = bulk("H", "bcc", a=1.408, cubic=True)
    atoms.calc = QMCCalculator(preset="quick", optimization_steps=0, quiet=True)
    assert -atoms.get_stress()[0] / units.GPa == pytest.approx(268, abs=25)
    assert atoms.calc.size_correction["twists"] > 1


@pytest.mark.slow
def test_the_corrections_are_all_that_the_flag_adds():
    system, options = System([1] * 4, FOUR_SITES, TRICLINIC), {"twists": (4, 2, 2)}
    cell, solid = (evaluate(system, bulk=flag, **options) for flag in (False, True))
    assert cell.size_correction is None
    assert not solid.observables
    for name in "energy", "forces", "stress", "pressure":
        parts = [part[name].mean for part in solid.size_correction.parts.values() if name in part]
        assert np.abs(sum(parts)).max() > 1e-5
        np.testing.assert_allclose(getattr(solid, name).mean, getattr(cell, name).mean + sum(parts))


@pytest.mark.parametrize(("box", "cause"), [(None, "no periodic cell"), (4, "vacuum")])
def test_a_molecule_is_refused(box, cause):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=box and [box] * 3, pbc=bool(box))
    assert not notes(atoms, to_system(atoms, resolve()), resolve())
    atoms.calc = QMCCalculator(bulk=True)
    with pytest.raises(InputError, match=f"`bulk` is for a solid or a liquid.*{cause}"):
        atoms.get_forces()


def test_a_cell_without_bulk_is_told_its_likely_error():
    """BCC hydrogen of 16 atoms lies 0.4 eV per atom and 60 GPa above the bulk."""
    crystal = bcc(2, 1.31)
    atoms = Atoms("H16", crystal.positions * units.Bohr, cell=crystal.cell * units.Bohr, pbc=True)
    settings = resolve(options={"bulk": False})
    (note,) = notes(atoms, to_system(atoms, settings), settings)
    energy, pressure = (float(word) for word in note.split() if word[0].isdigit())
    assert 0.4 / 3 < energy < 0.4 * 3
    assert 60 / 3 < pressure < 60 * 3
