"""Constant pressure and a trajectory's results, on cases with exact answers."""

import dataclasses

import numpy as np
import pytest
import toy
from ase import Atoms, units
from ase.calculators.calculator import Calculator

from qmcmd.core.estimate import Estimate
from qmcmd.inputs.config import DynamicsSettings
from qmcmd.statistics.equilibration import first_equilibrated
from qmcmd.statistics.residuals import rms_without_noise
from qmcmd.storage.frame import Frame
from qmcmd.trajectory import liquid
from qmcmd.trajectory.averages import summarise
from qmcmd.trajectory.stepper import Stepper


class NoForces(Calculator):
    force_covariance = 0.0

    def get_property(self, name, atoms, **_):
        return np.zeros(6 if name == "stress" else (len(atoms), 3))


def frame_of(atoms):
    zero, forces = Estimate(0.0, 0.0), np.zeros((len(atoms), 3))
    estimates = {"energy": zero, "pressure": zero, "forces": Estimate(forces, forces)}
    return Frame.of(atoms, estimates=estimates)


def ideal_gas(atoms, count, **settings):
    atoms.calc, settings = NoForces(), DynamicsSettings(**settings)
    stepper, frames = Stepper(atoms, settings, 0), []
    for step in range(count * settings.every):
        frames += [] if step % settings.every else [frame_of(atoms)]
        stepper.leave()
    return summarise(frames, settings, 3 * len(atoms))


def agrees(averages, name, expected, precision):
    assert averages[f"{name}_error"] < precision * expected
    assert averages[name] == pytest.approx(expected, abs=3 * averages[f"{name}_error"])


def test_an_ideal_gas_has_its_energy_pressure_diffusion_and_flat_g():
    summary = ideal_gas(toy.free_atoms(100, 6), 2000, temperature=2000, friction=0.1, every=10)
    averages, thermal = summary["averages"], units.kB * 2000
    agrees(averages, "temperature", 2000, 0.01)
    agrees(averages, "energy", 150 * thermal, 0.01)
    agrees(averages, "pressure", 100 * thermal / 6**3 / units.GPa, 0.01)
    # Einstein's relation, less the centre of mass's share.
    agrees(averages, "diffusion", 0.99 * thermal / 1.008 * units.fs**2 / 0.1, 0.05)
    curves = summary["pair_correlation"]["H-H"]
    for form in "binned", "by_parts":
        misses = (np.array(curves[form]) - 1)[10:] / curves[f"{form}_error"][10:]
        assert np.sqrt(np.mean(misses**2)) < 2
    assert averages["molecular_share"] < 0.01


def test_at_constant_pressure_a_gas_of_four_has_the_volume_of_five():
    """<V> = (N + 1) T / P. A barostat without its noise would give N."""
    settings = {"temperature": 50_000, "pressure": 100, "timestep": 2, "every": 20}
    averages = ideal_gas(toy.free_atoms(4, 3.2), 3000, **settings)["averages"]
    agrees(averages, "volume", 5 * units.kB * 50_000 / (100 * units.GPa), 0.04)


def test_without_a_thermostat_a_gas_holds_the_pressure_by_its_motion():
    """V = 2 K / 3 P. A barostat that left the motion out would crush the gas."""
    atoms = toy.free_atoms(4, 3.2)
    atoms.set_momenta(np.random.default_rng(0).normal(0, 2, (4, 3)))
    volume = 2 * atoms.get_kinetic_energy() / (3 * 100 * units.GPa)
    ideal_gas(atoms, 100, pressure=100, friction=0, timestep=2, every=20)
    assert atoms.get_volume() == pytest.approx(volume, rel=1e-4)


def test_molecules_count_only_while_they_keep_their_partner():
    first = Atoms("H6", [[x, 0, 0] for x in (0, 0.7, 3, 3.8, 4.7, 8)], cell=[12] * 3, pbc=True)
    swapped = first.copy()
    swapped.positions[3, 0] = 3.95
    assert liquid.molecular_share([frame_of(first)] * 20, 25).mean == pytest.approx(4 / 6)
    assert liquid.molecular_share(
        [frame_of(first), frame_of(swapped)] * 10, 25
    ).mean == pytest.approx(2 / 6)
    assert liquid.molecular_share([frame_of(first)] * 20, 500) is None


def test_each_pair_of_elements_has_its_own_g():
    frames = [frame_of(toy.free_atoms(40, 5, seed)) for seed in range(200)]
    frames = [dataclasses.replace(each, numbers=np.repeat([1, 2], [30, 10])) for each in frames]
    curves = liquid.pair_correlations(frames, 0)
    assert list(curves) == ["H-H", "H-He", "He-He"]
    for each in curves.values():
        assert np.mean(each["binned"][40:]) == pytest.approx(1, abs=0.04)


def test_a_transient_is_cut_off_and_a_lasting_drift_is_told():
    time, noise = np.arange(2000)[:, None], np.random.default_rng(0).standard_normal((2000, 1))
    assert first_equilibrated(noise) < 200
    assert 300 < first_equilibrated(noise + 20 * np.exp(-time / 80)) <= 1000
    assert first_equilibrated(noise + time / 100) is None


def test_the_noise_is_taken_out_of_an_rms():
    random, results = np.random.default_rng(0), []
    for _ in range(200):
        errors = [np.full(300, size) for size in np.linspace(0.3, 1.5, 12)]
        results.append(rms_without_noise([(random.normal(0, np.hypot(e, 0.3)), e) for e in errors]))
    means, errors = np.transpose(results)
    assert means.mean() == pytest.approx(0.3, abs=0.005)
    assert means.std() == pytest.approx(errors.mean(), rel=0.25)
