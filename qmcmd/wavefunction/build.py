"""A neural wave function for a system, with its untrained parameters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.hamiltonian import cell as lattice
from qmcmd.hamiltonian.system import System
from qmcmd.types import PyTree
from qmcmd.wavefunction import long_range, molecular_guess
from qmcmd.wavefunction.bloch_orbitals import BlochOrbitals, choose_waves
from qmcmd.wavefunction.molecular_orbitals import MolecularOrbitals
from qmcmd.wavefunction.network import ElectronNetwork
from qmcmd.wavefunction.neural import NeuralWaveFunction
from qmcmd.wavefunction.parameters import Layout
from qmcmd.wavefunction.settings import WaveFunctionSettings


def build(
    system: System, settings: WaveFunctionSettings, twists: np.ndarray, seed: int
) -> tuple[NeuralWaveFunction, np.ndarray]:
    """The form and the flat parameters, for a reduced cell and its twists (T, 2, 3)."""
    tree = _correlation_parameters(system, settings, seed)
    if system.cell is None:
        molecular = MolecularOrbitals(system.numbers, system.spins)
        tree["orbitals"] = molecular_guess.initial_parameters(
            molecular, system.positions, settings.determinants
        )
        layout = Layout.of(tree)
        return NeuralWaveFunction(settings, molecular, layout), layout.pack(tree)

    rs = lattice.wigner_seitz_radius(system.cell, system.electrons)
    images = lattice.image_counts(system.cell, settings.reach * rs)
    orbitals = BlochOrbitals(
        system.numbers,
        system.spins,
        *choose_waves(system, settings.plane_wave_cutoff, twists),
        images,
        twisted=bool(twists.any()),
        shared=system.spins[0] == system.spins[1] and np.array_equal(twists[:, 0], twists[:, 1]),
    )
    tree["orbitals"] = orbitals.initial_parameters()
    tree["long_range"] = np.zeros((2, len(tree["scalars"]), long_range.BASIS_SIZE))
    long_waves = lattice.half_sphere(system.cell, long_range.LARGEST_WAVE / rs)
    layout = Layout.of(tree)
    return NeuralWaveFunction(settings, orbitals, layout, images, long_waves), layout.pack(tree)


def with_images(model: NeuralWaveFunction, system: System) -> NeuralWaveFunction:
    """The same wave function, with more images if a changed cell needs them."""
    if system.cell is None or system.rs is None or not isinstance(model.orbitals, BlochOrbitals):
        return model
    needed = lattice.image_counts(system.cell, model.settings.reach * system.rs)
    a, b, c = map(max, needed, model.images)
    orbitals = dataclasses.replace(model.orbitals, images=(a, b, c))
    return dataclasses.replace(model, images=(a, b, c), orbitals=orbitals)


def _correlation_parameters(system: System, settings: WaveFunctionSettings, seed: int) -> PyTree:
    elements = np.unique(system.numbers)
    random = np.random.default_rng(seed)

    def radial_weights(channels: int) -> np.ndarray:
        weights = random.normal(size=(2 + len(elements), settings.radial_functions, channels))
        weights[..., 0] = 0  # channel 0 acts on Psi directly
        return weights / np.sqrt(settings.radial_functions)

    channels = settings.scalar_channels, settings.vector_channels
    network = jax.jit(ElectronNetwork(settings.width, settings.depth).init, static_argnums=3)(
        jax.random.key(seed), jnp.zeros((channels[0], 1)), jnp.zeros((3, channels[1], 1)), channels
    )
    # In a periodic cell the bands already gather the electrons at the lightest nuclei.
    nuclear = np.where((elements <= 2) & (system.cell is not None), 0.5, 1.0) / elements
    return {
        "scalars": radial_weights(channels[0]),
        "vectors": radial_weights(channels[1]),
        "network": network["params"],
        "log_cusp_lengths": np.log([1.0, 1.0, *nuclear]),
    }
