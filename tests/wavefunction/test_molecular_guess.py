"""The determinants that a molecule starts with."""

import jax.numpy as jnp
import numpy as np
from ase import Atoms
from ase.units import Bohr

from qmcmd.inputs.atoms import to_system
from qmcmd.inputs.config import resolve
from qmcmd.wavefunction.molecular_guess import initial_parameters
from qmcmd.wavefunction.valence_orbitals import molecular_orbitals


def test_nitrogen_lifts_its_pi_bonds_and_not_the_lone_pair_above_them():
    atoms = Atoms("N2", [[0, 0, 0], [0, 0, 2.25 * Bohr]])
    system = to_system(atoms, resolve(options={"pseudopotentials": "ccecp"}))
    orbitals = molecular_orbitals(system.ions, system.spins)
    up = initial_parameters(orbitals, system.positions, 4)["coefficients"][..., :5]
    axis = np.linspace(-2, 4, 13)[:, None] * [0, 0, 1]
    values = orbitals.basis(jnp.zeros(0), jnp.array(system.positions), jnp.array(axis)) @ up
    # A pi orbital vanishes on the axis, so three sigma orbitals must be left.
    assert (np.abs(values).max(1) > 1e-3).sum(1).tolist() == [3, 3, 3]
    assert np.linalg.matrix_rank(np.hstack(up)) == 7
