import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import EXACT_CASES, FOUR_SITES, TRICLINIC

from qmcmd.core.kernels.types import Geometry
from qmcmd.core.lattice import reduction
from qmcmd.qmc.hamiltonian.coulomb import Coulomb

NO_ELECTRONS = np.zeros((0, 3))


def energy(numbers, nuclei, cell, electrons=NO_ELECTRONS, tolerance=1e-10):
    cell = None if cell is None else reduction(np.array(cell)) @ cell
    coulomb = Coulomb.plan(tuple(numbers), cell, tolerance)
    evaluate = jax.jit(lambda *inputs: coulomb.evaluate(*inputs).energy)
    return float(evaluate(electrons, Geometry(np.array(nuclei, float), cell, None)))


def test_bcc_madelung_energy():
    side = 3.77945227  # the reference is from QMCPACK's tests
    value = energy([1, 1], [[0, 0, 0], [side / 2] * 3], side * np.eye(3))
    assert value == pytest.approx(-0.9628997, abs=2e-7)


@pytest.mark.parametrize("name", ["h4_triclinic_gamma", "heh_odd_left_handed"])
def test_nuclear_repulsion_of_the_exact_cases(name):
    case = EXACT_CASES[name]
    value = energy(case["numbers"], case["positions"], case["cell"])
    assert value == pytest.approx(case["exact"]["nuclear_repulsion"], abs=2e-8)


def test_open_boundaries():
    value = energy([2, 1], [[0, 0, 0], [0, 0, 4]], None, np.array([[3.0, 0, 0]]))
    assert value == pytest.approx(2 / 4 - 2 / 3 - 1 / 5)


def test_a_long_thin_cell_is_the_sum_of_its_cubes():
    chain = [[0, 0, 3 * index] for index in range(20)]
    value = energy([1] * 20, chain, np.diag([3.0, 3, 60]))
    assert value == pytest.approx(20 * -2.837297479 / (2 * 3), abs=1e-7)  # simple cubic Madelung


@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32))
def test_the_tolerance_holds_in_any_basis(seed):
    random = np.random.default_rng(seed)
    cell = np.diag(random.uniform(2, 12, 3)) + random.uniform(-0.5, 0.5, (3, 3))
    nuclei, electrons = random.uniform(size=(2, 3)) @ cell, random.uniform(size=(4, 3)) @ cell
    skewed = np.array([[1, 0, 0], [3, 1, 0], [0, 0, -1]]) @ cell
    rough = energy([3, 1], nuclei + 7 * cell[0], skewed, electrons, 1e-6)
    assert rough == pytest.approx(energy([3, 1], nuclei, cell, electrons, 1e-12), abs=4e-6)


def test_the_virial_is_the_strain_derivative():
    coulomb = Coulomb.plan((1, 2, 1, 1), TRICLINIC, 1e-12)
    electrons = np.random.default_rng(0).uniform(size=(5, 3)) @ TRICLINIC

    @jax.jit
    def strained(strain):
        stretch = np.eye(3) + strain
        geometry = Geometry(FOUR_SITES @ stretch, TRICLINIC @ stretch, None)
        return coulomb.evaluate(electrons @ stretch, geometry)[:2]

    steps = 1e-5 * np.eye(9).reshape(9, 3, 3)
    slopes = [(strained(step)[0] - strained(-step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(strained(0 * steps[0])[1].ravel(), slopes, atol=1e-6)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize("lengths", [(2.2, 2.4, 8), (2, 2, 30), (1.5, 6, 6)])
def test_a_nucleus_is_not_pushed_by_its_own_images(lengths, tolerance):
    cell = np.diag(np.array(lengths, float))
    geometry = Geometry(np.full((1, 3), 0.3), cell, None)
    forces = Coulomb.plan((3,), cell, tolerance).evaluate(NO_ELECTRONS, geometry).smooth_forces
    np.testing.assert_allclose(forces, 0, atol=1e-12)


def test_a_plan_knows_when_the_cell_has_outgrown_it():
    coulomb = Coulomb.plan((1, 1), TRICLINIC, 1e-6)
    assert coulomb.covers(1.2 * TRICLINIC)
    assert not coulomb.covers(TRICLINIC * [[0.7], [1], [1.3]])
