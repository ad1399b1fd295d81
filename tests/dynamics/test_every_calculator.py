"""Every dynamics class with every calculator, on a fixed atom beside a free one."""

import tomllib

import numpy as np
import pytest
import toy
from ase import Atoms, units
from ase.calculators.morse import MorsePotential
from ase.constraints import FixAtoms
from services import TINY

from qmcmd import LearnedCalculator, QMCCalculator
from qmcmd.dynamics import DampedVerlet, NoisyLangevin, NoisyRelaxation

pytestmark = [pytest.mark.xdist_group("engine"), pytest.mark.filterwarnings("ignore::UserWarning")]
CALCULATORS = {
    "qmc": lambda: QMCCalculator(quiet=True, **tomllib.loads(TINY)),
    "qmc with a potential": lambda: QMCCalculator(quiet=True, potential="hydrogen"),
    "learned": LearnedCalculator,
    "ase": lambda: MorsePotential(epsilon=4.7, r0=0.74, rho0=1.45),
}
DYNAMICS = {
    "verlet": lambda atoms: DampedVerlet(atoms, 0.5 * units.fs, 0.2 / units.fs),
    "langevin": lambda atoms: NoisyLangevin(
        atoms, 0.5 * units.fs, temperature_K=300, friction=1.0, rng=np.random.default_rng(0)
    ),
    "relaxation": lambda atoms: NoisyRelaxation(atoms, force_error=0.5),
}


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("calculator", CALCULATORS)
def test_a_short_bond_grows(calculator, dynamics):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.55]], constraint=FixAtoms([0]))
    atoms.calc = CALCULATORS[calculator]()
    DYNAMICS[dynamics](atoms).run(3)
    assert 0.6 < atoms.get_distance(0, 1) < 0.95
    assert not atoms.positions[0].any()


def test_a_cell_relaxes_to_a_pressure_on_a_potential():
    atoms = toy.crystal(1, 1.9)
    atoms.rattle(0.02, seed=0)
    atoms.calc = LearnedCalculator(quiet=True)
    assert NoisyRelaxation(atoms, 0.02, pressure=300).run(200)
    assert -atoms.get_stress()[:3] / units.GPa == pytest.approx(300, abs=0.5)
    assert abs(atoms.get_forces()).max() < 0.05
