"""Forms that must leave a wave function as it is."""

import dataclasses

import numpy as np
import pytest
from systems import DATA, FOUR_SITES, TRICLINIC, perturbed_model, quickly

from qmcmd import System
from qmcmd.core import lattice
from qmcmd.core.kernels.types import Geometry
from qmcmd.core.ranks import Ranks
from qmcmd.io import checkpoint, hdf5
from qmcmd.qmc.engine import snapshot
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.optimization.gradient import local_energies
from qmcmd.qmc.vmc.state import Context
from qmcmd.qmc.wavefunction.bands import Bands
from qmcmd.qmc.wavefunction.build import build, covering_all
from qmcmd.qmc.wavefunction.parameters import Layout
from qmcmd.settings import VMCSettings, WaveFunctionSettings

ELECTRONS = FOUR_SITES + np.random.default_rng(0).standard_normal((2, 4, 3))


def test_a_model_of_format_1_gives_the_local_energies_of_release_0_1():
    system = System([1] * 4, FOUR_SITES, TRICLINIC, twist=(0.25, -0.1, 0.4))
    stored, twist = checkpoint.read_model(DATA / "model_format_1.h5")["model"], [system.twist] * 2
    settings = WaveFunctionSettings(**stored["network"] | {"precision": "float64"})
    model = build(system, settings, np.array([twist]))[0]
    # The plane waves as that release chose them, which its checkpoints hold.
    size = lattice.volume(system.cell)
    radius = 13.505 / size ** (1 / 3)
    shift = np.linalg.norm(system.twist @ lattice.reciprocal(system.cell)) / 2
    miller = lattice.half_sphere(system.cell, radius + shift)
    stretch = radius / float(model.orbitals.largest_wave(size))
    orbitals = dataclasses.replace(model.orbitals, miller=miller, stretch=stretch)
    model = dataclasses.replace(model, orbitals=orbitals)
    assert Layout.of(stored["parameters"]) == model.layout
    geometry = Geometry(system.positions, system.cell, np.array(twist))
    state = Bands(model, model.layout.pack(stored["parameters"]), geometry).state
    hamiltonian = Hamiltonian.of(system.ions, system.cell, 1e-10)
    released = [-2.49048409 + 0.09334466j, -2.85266718 + 0.12510621j]
    energies = local_energies(model, hamiltonian, state, geometry, ELECTRONS)
    np.testing.assert_allclose(energies, released, atol=1e-7)


def test_a_form_that_is_shared_with_another_cell_has_the_same_density():
    model, parameters, geometry, _ = perturbed_model(System([1] * 4, FOUR_SITES, TRICLINIC))
    other = System([1] * 4, FOUR_SITES, np.diag([3.6, 4.4, 5.5]), twist=(0.5, 0.2, 0))
    shared = covering_all([perturbed_model(other)[0], model])
    assert len(shared.orbitals.miller) > len(model.orbitals.miller)

    def log_ratio(form):
        state, amplitude = Bands(form, parameters, geometry).state, quickly(form.log_amplitude)
        return np.diff([amplitude(state, x, geometry)[0] for x in ELECTRONS])

    np.testing.assert_allclose(log_ratio(shared), log_ratio(model), atol=1e-8)


def test_a_checkpoint_of_format_1_keeps_its_waves_and_its_vectors_of_parameters():
    old = hdf5.read(DATA / "run_format_1" / checkpoint.NEWEST, "checkpoint")["ensemble"]
    new = checkpoint.load(DATA / "run_format_1")[0]["ensemble"]
    vmc = snapshot.from_tree(new, Context(VMCSettings(), Ranks(), np.random.default_rng(0)))
    size = lattice.volume(old["system"]["cell"])
    largest = vmc.psi.model.orbitals.largest_wave(size) * size ** (1 / 3)
    assert largest == pytest.approx(old["bands"]["cutoff"])
    # A finished optimisation's parameters are its running average.
    np.testing.assert_array_equal(vmc.training.average, vmc.psi.parameters)
    assert np.count_nonzero(vmc.psi.parameters) == np.count_nonzero(old["training"]["average"])
