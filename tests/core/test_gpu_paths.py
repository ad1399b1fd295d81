"""What a GPU does differently, run on the CPU's device."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engines import evaluate
from systems import FOUR_SITES, TRICLINIC, bcc, perturbed_model

from qmcmd import System
from qmcmd.core.kernels import compiler, placement
from qmcmd.core.ranks import Ranks
from qmcmd.io.config import resolve
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative
from qmcmd.qmc.vmc import method, size_correction
from qmcmd.qmc.vmc.warm_start import walkers_per_rank
from qmcmd.qmc.wavefunction.bands import Bands


def test_sums_on_the_device_are_those_of_numpy(monkeypatch):
    monkeypatch.setattr(size_correction, "DENSE_SPAN", 400)
    monkeypatch.setattr(method, "FEWEST_SHRUNK_ATOMS", 2)
    crystal = System([1, 1], [[0, 0, 0], [0.9, 1.2, 1.1]], np.diag([2.5, 2.7, 2.9]))
    options = {"bulk": True, "twists": (2, 2, 2), "samples": 2048, "optimization_steps": 2}
    on_host, seen, reduce = evaluate(crystal, **options), set(), EnergyDerivative.reduce

    def watched(self, terms, twist):
        reduce(self, terms, twist)
        seen.update(isinstance(x, jax.Array) for x in jax.tree.leaves((terms, self._sums)))

    monkeypatch.setattr(EnergyDerivative, "reduce", watched)
    monkeypatch.setattr(placement, "compiler", SimpleNamespace(gpu_memory=lambda: 1))
    on_device = evaluate(crystal, **options)
    assert seen == {True}
    for name in on_host.variances():
        (mean, error), found = getattr(on_host, name), getattr(on_device, name)
        np.testing.assert_allclose(found, (mean, error), atol=0.01 * np.max(error))


def test_chunks_shrink_until_the_compiler_says_that_they_fit(monkeypatch):
    def spread(electrons):
        """Its workspace is far above the first guess."""
        waves = jnp.sin(electrons.reshape(-1, 1) * jnp.arange(4000.0))
        return jnp.sum(jnp.sort(waves) ** 2)

    walkers, room = np.random.default_rng(0).random((64, 8, 3)), 2**23
    function = lambda x: compiler.over_walkers(spread, x)  # noqa: E731
    free, tight = (compiler.fitted(function, (walkers,), n, "cpu") for n in (2**30, room))
    needs = [each.memory_analysis().temp_size_in_bytes for each in (free, tight)]
    assert needs[0] > 4 * room > room >= needs[1] > room / 4

    monkeypatch.setattr(compiler, "gpu_memory", lambda: 2 * room)
    np.testing.assert_allclose(compiler.kernel(static=0)(function)(walkers), free(walkers))


@pytest.mark.parametrize(
    ("repeats", "samples", "twists", "on_cpu", "on_gpu"),
    [
        (2, 10**7, 1, 512, 15_420),
        (2, 16_384, 1, 512, 1024),
        (4, 10**7, 1, 512, 512),
        (2, 65_536, 108, 40, 148),
    ],
)
def test_a_gpu_gets_more_walkers_while_the_samples_allow(
    monkeypatch, repeats, samples, twists, on_cpu, on_gpu
):
    arguments = resolve(options={"samples": samples}), bcc(repeats, 1.31), twists, Ranks()
    assert walkers_per_rank(*arguments) == on_cpu
    monkeypatch.setattr(compiler, "gpu_memory", lambda: 2**35)
    assert walkers_per_rank(*arguments) == on_gpu


@pytest.mark.parametrize("twist", [(0, 0, 0), (0.1, 0.2, 0.3)])
def test_bands_solved_on_the_device_and_in_batches_are_those_of_the_host(monkeypatch, twist):
    model, parameters, geometry, on_host = perturbed_model(
        System([1] * 4, FOUR_SITES, TRICLINIC, twist=twist)
    )

    def invariants(bands):
        """C C^+ and its derivatives, which hold no phases of the eigenvectors."""
        adjoint = np.asarray(bands.state.bands[0]).conj().T
        parts = bands.state.bands, bands.parameter_response, bands.geometry_response
        products = [np.asarray(each[0]) @ adjoint for each in parts]
        mixing = np.random.default_rng(0).standard_normal((4, *[adjoint.shape[1]] * 2))
        return *products, bands.contracted([mixing @ adjoint.T])

    expected = invariants(on_host)
    monkeypatch.setattr(compiler, "gpu_memory", lambda: 2**31)
    for found, each in zip(invariants(Bands(model, parameters, geometry)), expected, strict=True):
        np.testing.assert_allclose(found, each, atol=1e-8 * np.abs(each).max())


def test_no_process_reserves_most_of_a_gpu():
    script = "import os, qmcmd.potential.model; print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    assert subprocess.check_output([sys.executable, "-c", script], env={}, text=True) == "false\n"
