"""Systems and wave functions that several tests share."""

import functools
import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd import System
from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels.compiler import known_options
from qmcmd.core.kernels.types import Geometry
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.sampling.hmc import HamiltonianMonteCarlo
from qmcmd.qmc.sampling.sampler import Target, equilibrate
from qmcmd.qmc.wavefunction.bands import Bands
from qmcmd.qmc.wavefunction.build import build
from qmcmd.settings import WaveFunctionSettings

DATA = Path(__file__).parent / "data"
EXACT_CASES = json.loads((DATA / "exact_cases.json").read_text())["cases"]
TRICLINIC = np.array([[4.2, 0.0, 0.3], [0.9, 3.9, -0.2], [-0.6, 0.7, 4.4]])
FOUR_SITES = np.array([[0.3, 0.2, 0.5], [1.6, 0.7, 0.9], [2.4, 2.9, 2.3], [0.9, 2.5, 3.4]])
THIN = System([1, 1], [[0, 0, 0], [0.3, 0.2, 1.4]], np.diag([2.2, 2.4, 8]))
# For functions that run a few times, which a good compilation would not repay.
quickly = functools.partial(
    jax.jit, compiler_options=known_options("cpu") | {"xla_backend_optimization_level": 0}
)


def gaussian_case(name):
    """The system, log Psi and exact values of a determinant of periodic Gaussians."""
    case = EXACT_CASES[name]
    up, twist = len(case["up"]), np.array(case["twist"], float)
    images = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    angles = 2 * np.pi * images @ twist

    def log_determinant(electrons, centres, cell):
        differences, shifts = electrons[:, None] - centres, images @ cell
        nearest = jnp.round(differences @ jnp.linalg.inv(cell))
        x = (differences - nearest @ cell)[..., None]
        terms = jnp.exp(-case["alpha"] * sum((x[:, :, a] - shifts[:, a]) ** 2 for a in range(3)))
        m = (terms * np.cos(angles)).sum(-1) + 1j * (terms * np.sin(angles)).sum(-1)
        m *= jnp.exp(2j * np.pi * nearest @ twist)
        return jnp.log(m[0, 0] if len(m) == 1 else m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0])

    def log_psi(electrons, nuclei, cell):
        return log_determinant(electrons[:up], nuclei[np.array(case["up"])], cell) + (
            log_determinant(electrons[up:], nuclei[np.array(case["down"])], cell)
        )

    spins = up, len(case["down"])
    system = System(case["numbers"], case["positions"], case["cell"], spins, twist)
    return system, log_psi, {key: np.array(value) for key, value in case["exact"].items()}


def bcc(repeats, rs):
    count = 2 * repeats**3
    side = (4 * np.pi / 3 * count) ** (1 / 3) * rs
    corners = np.array(list(itertools.product(range(repeats), repeat=3)))
    return System(
        [1] * count, np.vstack([corners, corners + 0.5]) * side / repeats, side * np.eye(3)
    )


def fcc(rs):
    side = (16 * np.pi / 3) ** (1 / 3) * rs
    return System([1] * 4, side / 2 * (1 - np.eye(4, 3)) * [[1], [1], [1], [0]], side * np.eye(3))


def perturbed_model(system, precision="float64", noise=0.05):
    """The neural wave function with every parameter off its start, so that each term acts."""
    twists = np.stack([system.twist] * 2)[None]
    settings = WaveFunctionSettings(
        precision=precision, scalar_channels=3, vector_channels=2, width=5, plane_wave_cutoff=2
    )
    model, parameters = build(system, settings, twists)
    parameters += noise * np.random.default_rng(1).standard_normal(parameters.shape)
    geometry = Geometry(system.positions, system.cell, twists[0])
    return model, parameters, geometry, Bands(model, parameters, geometry)


def root_of_mean(squares):
    mean, error = Estimate.of(squares)
    return Estimate(mean**0.5, error / (2 * mean**0.5))


def assert_within(estimate, exact, bars=4, largest_error=np.inf):
    mean, error = estimate
    assert np.max(error) < largest_error
    assert np.all(np.abs(mean - exact) <= bars * error), f"{mean} +- {error}, not {exact}"


def equilibrated(trial, state, geometry, start, random, step=0.3, is_guided=False):
    sampler = HamiltonianMonteCarlo(Target(trial, state, geometry), 1.0, 0.7)
    chain = sampler.init(start, step, random)
    chain, has_settled = equilibrate(sampler, chain, Ranks(), random, is_guided)
    assert has_settled
    return sampler, chain
