import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.morse import MorsePotential
from systems import assert_within

from qmcmd.core.estimate import Estimate
from qmcmd.dynamics import NoisyRelaxation
from qmcmd.jobs.relax import Relax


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


class Springs(Calculator):
    """Each coordinate tied to its place, in modes from 0.2 to 40 eV/Å^2."""

    implemented_properties = ("energy", "forces")

    def __init__(self, minimum, random):
        super().__init__()
        modes = np.linalg.qr(random.standard_normal((minimum.size,) * 2))[0]
        self.minimum, self.hessian = minimum, modes * np.geomspace(0.2, 40, minimum.size) @ modes.T

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        x = (atoms.positions - self.minimum).ravel()
        forces = -self.hessian @ x
        self.results = {"energy": -x @ forces / 2, "forces": forces.reshape(-1, 3)}


@pytest.mark.parametrize("count", [2, 4, 8])
def test_the_errors_of_the_positions_hold_for_soft_and_stiff_springs(count):
    misses, stated, by_mode = [], [], []
    for seed in range(40):
        random = np.random.default_rng(seed)
        minimum = random.uniform(0, 4, (count, 3))
        atoms = Atoms(f"H{count}", minimum + 0.1 * random.standard_normal((count, 3)))
        springs = Springs(minimum, random)
        atoms.calc = Noisy(springs, 0.02, seed)
        relaxation = NoisyRelaxation(atoms, force_error=0.02)
        assert relaxation.run()
        misses.append(atoms.positions - minimum)
        stated.append(relaxation.position_errors)
        ends = np.linalg.eigh(springs.hessian)[1][:, [0, -1]]
        variances = np.diag(ends.T @ relaxation.position_covariance @ ends)
        by_mode.append([(misses[-1].ravel() @ ends) ** 2, variances])
    ratio = np.sqrt(np.mean(np.square(misses)) / np.mean(np.square(stated)))
    print(f"true over stated error: {ratio:.2f}")
    assert 0.7 < ratio < 1.4
    softest, stiffest = np.sqrt(np.divide(*np.mean(by_mode, 0)))
    print(f"along the softest and the stiffest mode: {softest:.2f} and {stiffest:.2f}")
    assert 0.7 < softest < 1.4
    assert 0.7 < stiffest < 1.4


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


def test_the_stress_has_a_tolerance_of_its_own():
    """With forces that are allowed so much noise that any of these stresses would pass for it."""
    atoms = bulk("Cu", a=3.62, cubic=True)
    atoms.calc = EMT()
    assert NoisyRelaxation(atoms, force_error=2.0, pressure=1, stress_error=0.01).run(60)
    np.testing.assert_allclose(atoms.get_stress() / units.GPa, [-1] * 3 + [0] * 3, atol=0.02)


def test_a_relaxation_may_take_the_steps_that_its_modes_need(tmp_path):
    (atoms := bulk("H", "bcc", a=1.5, cubic=True) * (2, 2, 4)).write(tmp_path / "start.xyz")
    steps = Relax(tmp_path / "start.xyz", tmp_path / "run").settings.relax.steps
    random = np.random.default_rng(0)
    atoms.pbc, atoms.calc = False, Noisy(Springs(atoms.positions.copy(), random), 0.02)
    atoms.rattle(0.1, rng=random)
    relaxation = NoisyRelaxation(atoms, force_error=0.02)
    assert relaxation.run(steps)
    assert relaxation.advice is None
