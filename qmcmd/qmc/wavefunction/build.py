"""A neural wave function for a system, with its untrained parameters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core import lattice
from qmcmd.core.ions import species
from qmcmd.core.kernels.types import PyTree
from qmcmd.core.system import System
from qmcmd.qmc.wavefunction import core_gate, long_range, rs_dependence
from qmcmd.qmc.wavefunction.network import ElectronNetwork
from qmcmd.qmc.wavefunction.neural import NeuralWaveFunction
from qmcmd.qmc.wavefunction.orbitals.augmented import bloch_orbitals
from qmcmd.qmc.wavefunction.orbitals.bloch import BlochOrbitals
from qmcmd.qmc.wavefunction.orbitals.initial_guess import initial_parameters
from qmcmd.qmc.wavefunction.orbitals.plane_wave_basis import waves_within
from qmcmd.qmc.wavefunction.orbitals.valence import molecular_orbitals
from qmcmd.qmc.wavefunction.parameters import Layout
from qmcmd.qmc.wavefunction.short_range import ODD_WIDTHS
from qmcmd.settings import WaveFunctionSettings

FADED = 0.97  # of the largest wave vector; past it, a missing wave has no weight to speak of


def build(
    system: System, settings: WaveFunctionSettings, twists: np.ndarray
) -> tuple[NeuralWaveFunction, np.ndarray]:
    """The form and the flat parameters, for a reduced cell and its twists (T, 2, 3)."""
    tree = _correlation_parameters(system, settings)
    if system.has_pseudopotentials:
        tree["core_gates"] = core_gate.initial_parameters(species(system.ions)[0])
    if system.cell is None:
        molecular = molecular_orbitals(system.ions, system.spins)
        tree["orbitals"] = initial_parameters(molecular, system.positions, settings.determinants)
        layout = Layout.of(tree)
        return NeuralWaveFunction(settings, molecular, layout), layout.pack(tree)

    orbitals = bloch_orbitals(system.ions)(
        system.ions,
        system.spins,
        miller=(),
        cutoff=settings.plane_wave_cutoff,
        images=(1, 1, 1),
        twisted=bool(twists.any()),
        shared=system.spins[0] == system.spins[1] and np.array_equal(twists[:, 0], twists[:, 1]),
    )
    tree["orbitals"] = orbitals.initial_parameters()
    tree["long_range"] = np.zeros((2, len(tree["scalars"]), long_range.BASIS_SIZE))
    kinds = len(tree["scalars"]) - 1  # all but the same spin
    tree["odd_vectors"] = np.zeros((kinds, len(ODD_WIDTHS), settings.vector_channels))
    tree["trends"] = rs_dependence.zero_rs_coefficients(tree)
    layout = Layout.of(tree)
    model = covering(NeuralWaveFunction(settings, orbitals, layout), system, twists)
    return model, layout.pack(tree)


def covering(model: NeuralWaveFunction, system: System, twists: np.ndarray) -> NeuralWaveFunction:
    """The same wave function, with all the images and waves that this cell needs.

    Those that it has are kept while they will do, since new ones mean new kernels.
    """
    cell, rs, orbitals = system.cell, system.rs, model.orbitals
    if cell is None or rs is None or not isinstance(orbitals, BlochOrbitals):
        return model
    reach = max(model.settings.reach * rs, orbitals.core_reach)
    a, b, c = map(max, lattice.image_counts(cell, reach), model.images)
    miller, radius = orbitals.miller, float(orbitals.largest_wave(lattice.volume(cell)))
    if not miller or not set(waves_within(cell, FADED * radius, twists)) <= set(miller):
        miller = waves_within(cell, radius, twists, max(system.spins))
    long_waves, radius = model.long_waves, long_range.LARGEST_WAVE / rs
    if not long_waves or not set(lattice.half_sphere(cell, FADED * radius)) <= set(long_waves):
        long_waves = lattice.half_sphere(cell, radius)
    orbitals = dataclasses.replace(orbitals, images=(a, b, c), miller=miller)
    return dataclasses.replace(model, images=(a, b, c), orbitals=orbitals, long_waves=long_waves)


def covering_all(models: list[NeuralWaveFunction]) -> NeuralWaveFunction:
    """One form for several cells of the same atoms and spins, which then share their kernels."""
    orbitals = [model.orbitals for model in models if isinstance(model.orbitals, BlochOrbitals)]
    a, b, c = np.max([model.images for model in models], axis=0).tolist()
    joint = dataclasses.replace(
        orbitals[0],
        images=(a, b, c),
        miller=lattice.union(each.miller for each in orbitals),
        twisted=any(each.twisted for each in orbitals),
        shared=all(each.shared for each in orbitals),
    )
    long_waves = lattice.union(model.long_waves for model in models)
    return dataclasses.replace(models[0], images=(a, b, c), orbitals=joint, long_waves=long_waves)


def _correlation_parameters(system: System, settings: WaveFunctionSettings) -> PyTree:
    """The same for every seed: a run could not tell how much another start would matter."""
    elements = np.unique(system.numbers)
    random = np.random.default_rng(0)

    def radial_weights(channels: int) -> np.ndarray:
        weights = random.normal(size=(2 + len(elements), settings.radial_functions, channels))
        weights[..., 0] = 0  # channel 0 acts on Psi directly
        return weights / np.sqrt(settings.radial_functions)

    channels = settings.scalar_channels, settings.vector_channels
    network = jax.jit(ElectronNetwork(settings.width, settings.depth).init, static_argnums=3)(
        jax.random.key(0), jnp.zeros((channels[0], 1)), jnp.zeros((3, channels[1], 1)), channels
    )
    # In a periodic cell the bands already gather the electrons at the lightest nuclei.
    nuclear = np.where((elements <= 2) & (system.cell is not None), 0.5, 1.0) / elements
    scalar_scale, vector_scale = _feature_scales(system)
    return {
        "scalars": scalar_scale * radial_weights(channels[0]),
        "vectors": vector_scale * radial_weights(channels[1]),
        "network": network["params"],
        "log_cusp_lengths": np.log([1.0, 1.0, *nuclear]),
    }


def _feature_scales(system: System) -> tuple[float, float]:
    """Of the first scalars and vectors, so that they are about 1.

    Larger ones make steps of the network's tanh, whose sharp edges give the energy heavy tails.
    Cells with all electrons and the smallest molecules need no scale.
    """
    if system.rs is not None:
        return (1, 1 / system.rs) if system.has_pseudopotentials else (1, 1)
    if system.electrons <= 4 and not system.has_pseudopotentials:
        return 1, 1
    return min(2 / system.electrons, 1), 0.6 / system.electrons
