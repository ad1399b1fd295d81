"""The further determinants of a closed shell with pseudopotentials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr
from systems import quickly

from qmcmd.core.kernels.types import Geometry, State
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.qmc.sampling.walkers import place
from qmcmd.qmc.wavefunction.build import build
from qmcmd.qmc.wavefunction.orbitals import pair_excitations
from qmcmd.qmc.wavefunction.orbitals.initial_guess import initial_parameters
from qmcmd.qmc.wavefunction.orbitals.valence import molecular_orbitals
from qmcmd.settings import WaveFunctionSettings


def first_lifts(atoms, points):
    """The functions that three pairs are lifted to, as (points, 3)."""
    system = to_system(atoms, resolve(options={"pseudopotentials": "ccecp"}))
    orbitals = molecular_orbitals(system.ions, system.spins)
    ends = initial_parameters(orbitals, system.positions, 4)["ends"]
    return np.array(orbitals.basis(jnp.zeros(0), jnp.array(system.positions), points) @ ends.T)


def test_nitrogen_lifts_its_three_bonds_and_not_the_lone_pair_above_them():
    atoms = Atoms("N2", [[0, 0, -1.125 * Bohr], [0, 0, 1.125 * Bohr]])
    points = np.random.default_rng(0).standard_normal((50, 3))
    images = np.r_[points, points * [-1, -1, 1], points * [1, 1, -1]]
    values, *others = np.split(first_lifts(atoms, images), 3)
    turned, mirrored = (np.sum(values * each, 0) / np.sum(values**2, 0) for each in others)
    assert turned == pytest.approx([-1, -1, 1], abs=1e-3)  # pi, pi and sigma
    assert mirrored == pytest.approx([-1, -1, -1], abs=1e-3)  # each an antibond
    assert np.linalg.matrix_rank(values, 1e-3) == 3


@pytest.mark.parametrize("name", ["H2O", "NH3"])
def test_each_bond_gets_a_determinant_of_its_own(name):
    atoms = molecule(name)
    atoms.rotate(40, (1, 2, 3))
    bonds = len(atoms) - 1
    # A level of the whole molecule would be spread over the hydrogens.
    squares = first_lifts(atoms, atoms.positions[1:] / Bohr)[:, :bonds] ** 2
    assert sorted(squares.argmax(0)) == list(range(bonds))
    assert np.all(squares.max(0) > 2 / 3 * squares.sum(0))


def test_a_lift_is_a_sum_over_the_columns_that_it_replaces():
    random = np.random.default_rng(0)
    filled, starts, ends, basis = map(random.standard_normal, [(6, 3), (2, 3), (2, 6), (3, 6)])
    columns, weights = pair_excitations.determinants(
        {"filled": filled, "starts": starts, "ends": ends}
    )
    replaced = [
        [np.where(np.arange(3) == k, end[:, None], filled) for k in range(3)] for end in ends
    ]
    lifted = np.sum(np.linalg.det(basis @ replaced) * starts, 1) / np.linalg.norm(starts, axis=1)
    assert np.linalg.det(basis @ columns) == pytest.approx([np.linalg.det(basis @ filled), *lifted])
    assert weights.tolist() == [1, -1, -1]


def test_crossed_excitations_against_the_sum_written_out_and_its_nested_derivatives():
    system = to_system(molecule("H2O"), resolve(options={"pseudopotentials": "ccecp"}))
    settings, random = WaveFunctionSettings(precision="float64"), np.random.default_rng(0)
    model, parameters = build(system, settings, np.zeros((1, 2, 3)))
    parameters += 0.1 * random.standard_normal(len(parameters))
    state, x = State(parameters), place(system, 1, random)[0]
    geometry = Geometry(system.positions, None, np.zeros((2, 3)))
    couplings = np.eye(8) / 2
    couplings[np.triu_indices(8, 1)] = 3 * model.layout.unpack(parameters)["orbitals"]["crossed"]

    def written_out(x):
        jastrow, y, blocks, _ = model.factors(state, x.reshape(-1, 3), geometry)
        up, down = (jnp.linalg.det(b.basis(y[b.rows]) @ b.coefficients) for b in blocks)
        total = up[0] * down[0] - up[1:] @ (couplings + couplings.T) @ down[1:]
        return jastrow + jnp.log(abs(total))

    def both(x):
        nested = written_out(x), jax.grad(written_out)(x), jnp.trace(jax.hessian(written_out)(x))
        where = state, x.reshape(-1, 3), geometry
        gradient, laplacian = model.derivatives(*where)[:2]
        return (model.signed_log_psi(*where)[0], gradient.ravel(), laplacian), nested

    for found, expected in zip(*quickly(both)(x.ravel()), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
