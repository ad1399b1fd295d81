"""What a GPU does differently, run on the CPU's device."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engines import engine, evaluate
from systems import FOUR_SITES, TRICLINIC, bcc, perturbed_model

from qmcmd import System
from qmcmd.core.kernels import compiler, placement
from qmcmd.core.kernels.stacks import joined
from qmcmd.core.ranks import Ranks
from qmcmd.io.config import resolve
from qmcmd.qmc.dmc import projection
from qmcmd.qmc.finite_size.band_energy import BandModel
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative
from qmcmd.qmc.observables.local import Observer, observe
from qmcmd.qmc.sampling.hmc import propose
from qmcmd.qmc.sampling.sampler import Point
from qmcmd.qmc.vmc import method, size_correction, state
from qmcmd.qmc.vmc.state import Context
from qmcmd.qmc.vmc.warm_start import walkers_per_rank
from qmcmd.qmc.wavefunction.bands import BAND_PARAMETERS, Bands, Stack
from qmcmd.qmc.wavefunction.orbitals import spectrum
from qmcmd.qmc.wavefunction.orbitals.bloch import FIT_SIZE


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


def test_a_stack_of_twists_gives_what_each_gives_alone():
    system = System([1] * 4, FOUR_SITES, TRICLINIC, twist=(0.1, 0.2, 0.3))
    model, parameters, geometry, _ = perturbed_model(system)
    twists = geometry.twist, geometry.twist * [-1, 0.5, 1]
    alone = [Bands(model, parameters, geometry._replace(twist=k), True) for k in twists]
    stack = Stack.of([alone[0], alone[1].widened(alone[1].spare + 1)])
    assert stack.members[0].spare == alone[1].spare + 1
    hamiltonian = Hamiltonian.of(system.ions, system.cell, 1e-4)
    observer = Observer(model, hamiltonian, 2, ("ibp2",), True)

    def results(bands, response, x, noise):
        where, zeros = (model, bands.state, bands.geometry), np.zeros(len(x))
        end, ratio = propose(*where, Point(x, zeros, 0 * x), noise, zeros + 0.2, 3, np.float64(9))
        occupation = tuple(np.swapaxes(u, 1, 2)[:, None] for u in end.excitations)
        occupied = bands.state._replace(occupation=occupation)
        local = observe(observer, occupied, response, bands.geometry, end.electrons)
        return end.electrons, ratio, local.energy, local.d_log_psi, local.operators

    numbers = np.random.default_rng(0).standard_normal((2, 2, 4, 4, 3))
    each = zip(stack.members, numbers, strict=True)
    expected = joined([results(bands, bands.geometry_response, *own) for bands, own in each])
    response = joined([bands.geometry_response for bands in stack.members])
    found = results(stack, response, *joined([tuple(own) for own in numbers]))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), found, expected)


@pytest.mark.slow
def test_stacked_twists_of_unequal_weights_give_the_same_means(monkeypatch):
    monkeypatch.setattr(size_correction, "DENSE_SPAN", 400)
    monkeypatch.setattr(method, "FEWEST_SHRUNK_ATOMS", 2)
    options = {"bulk": True, "twists": (4, 4, 4), "samples": 16_384, "optimization_steps": 0}
    one_by_one = evaluate(bcc(1, 1.31), **options)
    monkeypatch.setattr(state, "most_twists", lambda *_: 2)
    stacked = evaluate(bcc(1, 1.31), **options)
    assert stacked.samples == one_by_one.samples
    for name in "energy", "pressure":
        (first, error), (second, other) = getattr(one_by_one, name), getattr(stacked, name)
        assert other == pytest.approx(error, rel=0.3)
        assert second == pytest.approx(first, abs=3 * np.hypot(error, other))


@pytest.mark.slow
def test_stacked_replicas_of_dmc_walk_as_they_do_alone(monkeypatch):
    run = engine(twists=(2, 2, 1), optimization_steps=0, network={"precision": "float64"})
    run.optimize(System([1, 1], 0.7 * FOUR_SITES[:2], 0.7 * TRICLINIC))
    plan = projection.Progress(0.04, 1.0, 4, 5, np.zeros((0, 6)))
    monkeypatch.setattr(projection, "_revised", lambda done, *_: done)

    def results(at_once):
        monkeypatch.setattr(projection, "_rounds_at_once", lambda _: at_once)
        context = Context(run.settings, Ranks(), Ranks().random(0))
        return list(projection.project(run.vmc, context, plan))[-1].results

    alone = results(1)
    assert len(np.unique(alone[:, -1])) == 25
    np.testing.assert_allclose(results(3), alone, atol=1e-7)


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

    def lowest():
        """Three twists, in batches of two on a GPU."""
        fits = parameters[model.layout.span(BAND_PARAMETERS)].reshape(-1, FIT_SIZE)
        bands, twists = BandModel(model.orbitals, fits, *geometry[:2]), np.arange(3)[:, None, None]
        return [levels for levels, _ in bands.lowest(3, twists * geometry.twist / 2, 0)]

    expected, levels = invariants(on_host), lowest()
    monkeypatch.setattr(spectrum, "BATCH", 2)
    monkeypatch.setattr(compiler, "gpu_memory", lambda: 2**31)
    for found, each in zip(invariants(Bands(model, parameters, geometry)), expected, strict=True):
        np.testing.assert_allclose(found, each, atol=1e-8 * np.abs(each).max())
    np.testing.assert_allclose(lowest(), levels, atol=1e-4)


def test_no_process_reserves_most_of_a_gpu():
    script = "import os, qmcmd.potential.model; print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    assert subprocess.check_output([sys.executable, "-c", script], env={}, text=True) == "false\n"
