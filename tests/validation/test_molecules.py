"""The standard preset against exact results, in Ha and bohr.

H2 is from Pachucki, Phys. Rev. A 82, 032509; the others are the accepted non-relativistic values.
"""

import numpy as np
import pytest
from ase import Atoms
from ase.optimize import FIRE
from ase.units import Bohr, Hartree

from qmcmd import QMCCalculator, System
from qmcmd.core.estimate import Estimate
from qmcmd.dynamics import NoisyRelaxation
from qmcmd.io.config import resolve
from qmcmd.qmc.engine.engine import Engine

pytestmark = pytest.mark.validation
TRIANGLE = 1.65 * np.array([[0, 0, 0], [1, 0, 0], [0.5, 0.75**0.5, 0]])


def molecule(symbols, positions, **options):
    if np.ndim(positions) == 0:
        positions = [[0, 0, 0], [0, 0, positions]]
    return Atoms(
        symbols, Bohr * np.array(positions), calculator=QMCCalculator(quiet=True, **options)
    )


def energy(atoms):
    return Estimate(atoms.get_potential_energy(), atoms.calc.errors["energy"]).scaled(1 / Hartree)


def bond_force(atoms):
    return Estimate(atoms.get_forces()[1, 2], atoms.calc.errors["forces"][1, 2]).scaled(
        Bohr / Hartree
    )


@pytest.mark.parametrize(
    ("bond", "exact", "slope"), [(1.2, -1.164935243, -0.107128), (2.0, -1.138132957, 0.088793)]
)
def test_h2(bond, exact, slope):
    atoms = molecule("H2", bond, force_error=0.025)
    found, force = energy(atoms), bond_force(atoms)
    print(f"H2 at {bond}: {found} against {exact}; force {force} against {-slope}")
    assert exact - 3 * found.error < found.mean < exact + 5e-4
    assert force.mean == pytest.approx(-slope, abs=2e-3)


@pytest.mark.parametrize(
    ("symbols", "positions", "options", "exact", "tolerance"),
    [
        ("He", [[0, 0, 0]], {}, -2.9037244, 1e-3),
        ("H3", TRIANGLE, {"charge": 1}, -1.3438356, 1e-3),
        ("H2", 10.0, {}, -1.0, 1e-3),
        ("LiH", 3.015, {"samples": 300_000}, -8.070548, 5e-3),
    ],
)
def test_energy(symbols, positions, options, exact, tolerance):
    found = energy(molecule(symbols, positions, **options))
    print(f"{symbols} {options}: {found} against {exact}")
    assert exact - 3 * found.error - 1e-5 < found.mean < exact + tolerance


@pytest.mark.parametrize(
    ("symbols", "positions", "options", "exact", "tolerance"),
    [
        ("H2", 1.4, {"spin": 2}, -0.78424, 5e-3),
        ("H3", [[0, 0, 0], [0, 0, 1.4], [0, 0, 11.4]], {}, -1.174476 - 0.5, 5e-3),
    ],
    ids=["triplet H2", "H2 beside H"],
)
def test_open_shells(symbols, positions, options, exact, tolerance):
    test_energy(symbols, positions, {"preset": "quick", **options}, exact, tolerance)


def test_the_variance_of_the_bond_force():
    """With the net force removed, the first component is (F1 - F2) / 2 along the bond."""
    engine = Engine(resolve())
    engine.optimize(System([1, 1], [[0, 0, 0], [1.2, 0, 0]]))
    values = engine.analyze(50_000)["tables"]["forces"]["qmcmd default"]["values"]
    variance = Estimate.of(np.mean((values.reshape(-1, 512) - values.mean()) ** 2, axis=0))
    print(f"variance of the bond force: {variance}")
    assert variance.mean < 0.03


@pytest.mark.parametrize("start", [1.2, 1.8])
@pytest.mark.parametrize("method", ["relax", "FIRE"])
def test_h2_relaxes(start, method):
    atoms = molecule("H2", start, force_error=0.04)
    if method == "FIRE":
        assert FIRE(atoms, logfile=None).run(fmax=0.1, steps=60)
    else:
        assert NoisyRelaxation(atoms, force_error=0.04).run(40)
    print(f"H2 from {start} by {method}: {atoms.get_distance(0, 1) / Bohr:.4f}")
    assert atoms.get_distance(0, 1) / Bohr == pytest.approx(1.401, abs=0.01)


def test_h3_cation_relaxes_from_a_scalene_triangle():
    atoms = molecule("H3", [[0, 0, 0], [1.9, 0, 0], [0.6, 1.35, 0]], charge=1)
    assert NoisyRelaxation(atoms, force_error=0.03).run(40)
    sides = [atoms.get_distance(index, index - 1) / Bohr for index in range(3)]
    print(f"H3+ sides: {np.round(sides, 4)}")
    assert sides == pytest.approx([1.65] * 3, abs=0.02)


def test_warm_starts_do_no_net_work():
    out = np.linspace(1.3, 1.7, 9)
    atoms, forces = molecule("H2", out[0]), []
    for bond in [*out, *out[-2::-1]]:
        atoms.positions[1, 2] = bond * Bohr
        forces.append(bond_force(atoms))
    weights = 0.05 * np.array([0.5, *[1] * 7, 0, *[-1] * 7, -0.5])
    means, errors = np.transpose(forces)
    work = Estimate(weights @ means, np.linalg.norm(weights * errors))
    print(f"net work: {work} Ha")
    assert abs(work.mean) < 3 * work.error < 1e-3
