import warnings

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.constraints import FixAtoms, FixBondLength
from ase.md.langevin import Langevin

from qmcmd.core.statistics import correlated_mean
from qmcmd.dynamics import DampedVerlet, NoisyLangevin, NoisyRelaxation

STIFFNESS, KELVIN = 10.0, 1000
TIMESTEP, FRICTION = 0.5 * units.fs, 0.15 / units.fs


class Trap(Calculator):
    """A harmonic well, with noise `mixing` @ normal on the forces. It does not report the noise."""

    implemented_properties = ("energy", "forces")

    def __init__(self, mixing=None, reports=False):
        super().__init__()
        self.mixing, self.reports, self.random = mixing, reports, np.random.default_rng(0)

    def check_state(self, atoms, tol=0):
        return (
            [] if np.array_equal(atoms.positions, getattr(self, "where", None)) else ["positions"]
        )

    def calculate(self, atoms, *_):
        self.where = x = atoms.get_positions()
        self.results = {"energy": STIFFNESS / 2 * np.sum(x**2), "forces": -STIFFNESS * x}
        if self.mixing is not None:
            draws = 4 * self.random.standard_normal((16, x.size)) @ self.mixing.T
            self.results["forces"] += draws.mean(0).reshape(-1, 3)
            if self.reports:
                self.force_covariance = np.cov(draws.T) / 16


def oscillator(timestep, friction, mass=1.0, duration=20 * units.fs):
    atoms = Atoms("H", [[0.1, 0, 0]], masses=[mass], calculator=Trap())
    dynamics, energies = DampedVerlet(atoms, timestep, friction), []
    dynamics.attach(lambda: energies.append(atoms.get_total_energy()))
    dynamics.run(round(duration / timestep))
    omega = np.sqrt(STIFFNESS / mass - friction**2 / 4)
    phase = np.cos(omega * duration) + friction / (2 * omega) * np.sin(omega * duration)
    return atoms.positions[0, 0] - 0.1 * np.exp(-friction * duration / 2) * phase, np.array(
        energies
    )


@pytest.mark.parametrize(("friction", "mass"), [(0, 1.0), (FRICTION, 2.014)])
def test_verlet_is_of_second_order(friction, mass):
    coarse, fine = (oscillator(step * units.fs, friction, mass)[0] for step in (0.2, 0.1))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.05)


def test_verlet_conserves_energy_without_friction():
    energies = oscillator(0.1 * units.fs, 0, duration=500 * units.fs)[1]
    assert np.ptp(energies) < 3e-4 * energies[0]


def position_variance(make_dynamics, reports=False, steps=40_000):
    """Over its exact value, with noise whose mean heating equals the thermostat's."""
    atoms = Atoms("H8", np.zeros((8, 3)))
    mixing = np.eye(24) + 0.25 * np.random.default_rng(1).standard_normal((24, 24))
    power = 2 * units.kB * KELVIN * FRICTION * atoms.get_masses()[0] / TIMESTEP
    atoms.calc = Trap(mixing * np.sqrt(24 * power / np.sum(mixing**2)), reports)
    dynamics, squares = make_dynamics(atoms), []
    dynamics.attach(lambda: squares.append(np.mean(atoms.positions**2)))
    dynamics.run(steps)
    return correlated_mean(np.array(squares[1000:])).scaled(
        STIFFNESS / (units.kB * KELVIN)
    ), dynamics


def thermostat(kind, **options):
    options |= {"temperature_K": KELVIN, "friction": FRICTION, "rng": np.random.default_rng(2)}
    return lambda atoms: kind(atoms, TIMESTEP, **options)


def test_the_noise_doubles_the_temperature_of_plain_langevin_dynamics():
    ratio, _ = position_variance(thermostat(Langevin, fixcm=False), steps=5000)
    assert ratio.mean == pytest.approx(2, abs=0.15)


@pytest.mark.filterwarnings("ignore:The forces' noise")
@pytest.mark.parametrize("reports", [True, False], ids=["from its samples", "by repeating"])
def test_corrected_langevin_dynamics_holds_the_temperature(reports):
    ratio, dynamics = position_variance(thermostat(NoisyLangevin), reports)
    print(ratio)
    assert ratio.error < 0.01
    assert ratio.mean == pytest.approx(1, abs=0.03)
    assert dynamics.noise_share == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(("noise", "is_too_much"), [(0.15, False), (3.0, True)])
def test_a_cold_run_with_long_steps_holds_the_temperature_or_asks_for_samples(noise, is_too_much):
    """The noise is in eV/Å. At 3 it causes nearly all of the friction."""
    atoms = Atoms("H8", np.zeros((8, 3)), calculator=Trap(noise * np.eye(24), reports=True))
    random, squares = np.random.default_rng(2), []
    dynamics = NoisyLangevin(
        atoms, units.fs, temperature_K=300, friction=0.05 / units.fs, rng=random
    )
    dynamics.attach(lambda: squares.append(np.mean(atoms.positions**2)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dynamics.run(15_000)
    ratio = correlated_mean(np.array(squares[1000:])).scaled(STIFFNESS / (units.kB * 300))
    print(ratio)
    assert sum("Take more samples" in str(each.message) for each in caught) == is_too_much
    assert ratio.error < 0.015
    assert ratio.mean == pytest.approx(1, abs=0.08 if is_too_much else 0.03)


@pytest.mark.parametrize(
    "make",
    [lambda atoms: DampedVerlet(atoms, TIMESTEP), thermostat(NoisyLangevin), NoisyRelaxation],
    ids=["verlet", "langevin", "relaxation"],
)
def test_constraints_hold(make):
    start = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0.3, 1]])
    atoms = Atoms("H3", start, calculator=Trap(0.1 * np.eye(9), reports=True))
    atoms.set_constraint([FixAtoms([0]), FixBondLength(1, 2)])
    make(atoms).run(10)
    assert np.array_equal(atoms.positions[0], start[0])
    assert atoms.get_distance(1, 2) == pytest.approx(np.linalg.norm(start[1] - start[2]))
    assert np.abs(atoms.positions - start).max() > 0.05
