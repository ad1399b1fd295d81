import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.morse import MorsePotential
from ase.constraints import FixAtoms, FixBondLength
from ase.md.langevin import Langevin
from systems import assert_within

from qmcmd.dynamics import DampedVerlet, NoisyLangevin, NoisyRelaxation
from qmcmd.statistics.estimate import Estimate
from qmcmd.statistics.reblocking import reblock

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


class Noisy(Calculator):
    implemented_properties = ("energy", "free_energy", "forces", "stress")

    def __init__(self, exact, noise, seed=0):
        super().__init__()
        self.exact, self.noise, self.random = exact, noise, np.random.default_rng(seed)

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        self.errors = {"forces": np.full((len(atoms), 3), self.noise)}
        self.errors |= {"stress": np.full(6, self.noise / 30)} if atoms.pbc.all() else {}
        self.results = dict.fromkeys(
            ("energy", "free_energy"), self.exact.get_potential_energy(atoms)
        )
        for name, error in self.errors.items():
            self.results[name] = self.random.normal(self.exact.get_property(name, atoms), error)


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
    return reblock(np.array(squares[1000:])).scaled(STIFFNESS / (units.kB * KELVIN)), dynamics


def thermostat(kind, **options):
    options |= {"temperature_K": KELVIN, "friction": FRICTION, "rng": np.random.default_rng(2)}
    return lambda atoms: kind(atoms, TIMESTEP, **options)


def test_the_noise_doubles_the_temperature_of_plain_langevin_dynamics():
    ratio, _ = position_variance(thermostat(Langevin, fixcm=False), steps=5000)
    assert ratio.mean == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("reports", [True, False], ids=["from its samples", "by repeating"])
def test_corrected_langevin_dynamics_holds_the_temperature(reports):
    ratio, dynamics = position_variance(thermostat(NoisyLangevin), reports)
    print(ratio)
    assert ratio.error < 0.01
    assert ratio.mean == pytest.approx(1, abs=0.03)
    assert dynamics.noise_share == pytest.approx(0.5, abs=0.05)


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


def test_relaxation_finds_a_noisy_minimum_and_knows_how_well():
    misses, stated = [], []
    for seed in range(30):
        morse = MorsePotential(epsilon=4.7, r0=0.74, rho0=1.44, rcut1=5, rcut2=6)
        atoms = Atoms(
            "H3", [[0, 0, 0], [1.0, 0, 0], [0.3, 0.8, 0]], calculator=Noisy(morse, 0.05, seed)
        )
        relaxation = NoisyRelaxation(atoms, force_error=0.05)
        assert relaxation.run(40)
        misses += [atoms.get_distance(index, index - 1) - 0.74 for index in range(3)]
        stated.append(np.sqrt(2 * np.mean(relaxation.position_errors[:, :2] ** 2)))
    assert_within(Estimate.of(np.array(misses)), 0, largest_error=3e-4)
    assert 0.5 < np.std(misses) / np.mean(stated) < 1.5


def test_relaxation_at_a_pressure_removes_the_shear():
    atoms = bulk("Cu", cubic=True)
    atoms.set_cell(atoms.cell @ [[1.03, 0.03, 0], [0.03, 1, 0], [0, 0, 0.98]], scale_atoms=True)
    atoms.rattle(0.03, seed=0)
    atoms.calc = Noisy(EMT(), 0.01)
    assert NoisyRelaxation(atoms, force_error=0.01, pressure=20).run(60)
    np.testing.assert_allclose(EMT().get_stress(atoms) / units.GPa, [-20] * 3 + [0] * 3, atol=0.2)
