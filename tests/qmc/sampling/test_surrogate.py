"""Surrogate transitions, against enumeration and against quadrature of |Psi|^2."""

import itertools

import jax
import numpy as np
import pytest
from engines import assert_agree, engine
from systems import FOUR_SITES, TRICLINIC, assert_within, bcc, perturbed_model

from qmcmd import System
from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels.compiler import kernel, over_walkers
from qmcmd.core.lattice import minimum_image
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.sampling import surrogate, walkers
from qmcmd.qmc.sampling.hmc import HamiltonianMonteCarlo
from qmcmd.qmc.sampling.pair_jastrow import PairJastrow, coarse_blocks
from qmcmd.qmc.sampling.sampler import Target, equilibrate
from qmcmd.qmc.vmc import method
from qmcmd.settings import VMCSettings

TWIST = 0.1, 0.45, 0.3
CASES = {
    "real": System([1] * 4, FOUR_SITES, TRICLINIC),
    "twisted, mixed, unequal spins": System([1] * 4, FOUR_SITES, TRICLINIC, (3, 1), TWIST),
    "core": System([3], FOUR_SITES[:1], 0.8 * TRICLINIC),
    "pseudopotential": System([4, 4], FOUR_SITES[::2], 1.2 * TRICLINIC, None, TWIST, "ccecp"),
}


def complex_normal(random, *shape):
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)


def test_elimination_makes_the_choices_of_whole_determinants():
    random, count = np.random.default_rng(0), 12
    old, new = complex_normal(random, 2, count, count)
    gains, coupling = random.standard_normal(count), 0.2 * random.standard_normal((count, count))
    coupling, thresholds = (
        np.triu(coupling, 1) + np.triu(coupling, 1).T,
        np.log(random.random(count)),
    )

    def log_density(taken):
        matrix = np.where(taken[:, None], new, old)
        return 2 * (np.linalg.slogdet(matrix)[1] + taken @ gains + taken @ coupling @ taken / 2)

    taken = np.zeros(count, bool)
    for index in range(count):
        tried = taken | (np.arange(count) == index)
        taken = tried if log_density(tried) - log_density(taken) > thresholds[index] else taken
    arguments = jax.device_put((new @ np.linalg.inv(old), gains, coupling, thresholds))
    assert 2 < taken.sum() < count - 2
    np.testing.assert_array_equal(surrogate._eliminated(*arguments), taken)


def test_an_occupation_is_drawn_with_its_squared_determinant():
    orbitals, draws = complex_normal(np.random.default_rng(0), 2, 5), 100_000
    excitations = np.linalg.solve(orbitals[:, :2], orbitals[:, 2:])
    keys = jax.random.split(jax.random.key(0), draws)
    drawn = jax.jit(jax.vmap(surrogate._drawn_occupation, (None, 0)))(excitations, keys)
    every = np.array(list(itertools.combinations(range(5), 2)))
    squares = np.abs(np.linalg.det(orbitals[:, every].swapaxes(0, 1))) ** 2
    counts = np.all(np.asarray(drawn)[:, None] == every, axis=-1)
    assert_within(Estimate.of(1.0 * counts), squares / squares.sum(), largest_error=0.002)


@kernel()
def log_densities(model, state, geometry, electrons):
    return over_walkers(lambda x: 2 * model.log_amplitude(state, x, geometry)[0], electrons)


def observables(system, electrons, log_density):
    """The first and second electron have the same spin. All are symmetric in those two."""

    def closeness(vectors):
        return np.exp(-np.sum(minimum_image(vectors, system.cell) ** 2, -1) / 2)

    first, second, last = electrons[:, 0], electrons[:, 1], electrons[:, -1]
    at_nucleus = closeness(electrons - system.positions[0]).sum(1)
    unlike = closeness(first - last) + closeness(second - last)
    return np.stack([closeness(first - second), unlike, at_nucleus, np.tanh(log_density / 4)], 1)


def quadrature(system, target, random, count=400_000):
    """Weights, electrons and log |Psi|^2. Points are uniform, but denser in a core."""
    shape, width = (count, system.electrons, 3), 0.4
    near = system.positions[0] + width * random.standard_normal(shape)
    is_near = random.random((*shape[:2], 1)) < (share := 0.4 * system.ions[0].has_core)
    electrons = np.where(is_near, near, random.random(shape) @ system.cell)
    squares = np.sum(minimum_image(electrons - system.positions[0], system.cell) ** 2, -1)
    gaussian = np.exp(-squares / (2 * width**2)) / (2 * np.pi * width**2) ** 1.5
    drawn = np.prod(share * gaussian + (1 - share) / abs(np.linalg.det(system.cell)), 1)
    logs = np.asarray(log_densities(*target, electrons), float)
    weights = np.exp(logs - logs.max()) / drawn
    return weights / weights.mean(), electrons, logs


def started(system, random, count, noise):
    model, _, geometry, bands = perturbed_model(system, "float32", noise)
    hamiltonian = HamiltonianMonteCarlo(Target(model, bands.state, geometry), 1.0, 0.7)
    sampler = surrogate.SurrogateSweeps(hamiltonian)
    chain = sampler.init(walkers.place(system, count, random), 0.1, random)
    chain, has_settled = equilibrate(sampler, chain, Ranks(), random, is_guided=True)
    assert has_settled
    return sampler, chain


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (n > 1)) for n, name in enumerate(CASES)]
)
def test_a_guided_chain_has_the_density_of_psi(case):
    system, random = CASES[case], np.random.default_rng(0)
    sampler, chain = started(system, random, 4096, noise=0.15)
    weights, electrons, logs = quadrature(system, sampler.target, random)
    centre = weights @ logs / len(logs)
    values = observables(system, electrons, logs - centre)
    exact = weights @ values / len(weights)
    known_to = Estimate.of(weights[:, None] * (values - exact)).error

    series, weights, accepted = [], [], []
    for _ in range(40):
        chain, move = sampler.step(chain, random)
        series.append(
            observables(system, chain.electrons, chain.point.log_density - centre) - exact
        )
        weights.append(chain.stay().weight)
        accepted.append(move.accepted)
    series, weights = np.array(series), np.array(weights)[..., None]
    miss, error = Estimate.of(np.mean(weights * series, 0) / weights.mean())
    assert_within((miss, np.hypot(error, known_to)), 0, largest_error=0.01)
    assert np.mean(accepted) < 0.9  # so the surrogate alone would not do


def test_sweeps_are_in_detailed_balance():
    """Then <f(x) g(x')> = <g(x) f(x')>. An electron that moves first makes room for the next."""
    system, random = CASES["real"], np.random.default_rng(0)
    sampler, chain = started(system, random, 4096, noise=0.15)
    electrons, series = chain.electrons, []
    for _ in range(200):
        seeds = random.integers(2**63, size=len(electrons))
        electrons = np.asarray(surrogate.sweep(*sampler.target, chain.fitted, electrons, seeds)[0])
        series.append(np.exp(2j * np.pi * electrons @ np.linalg.inv(system.cell)))
    series = np.array(series[20:])
    flows = np.einsum("twia,twja->wij", series[:-1], series[1:].conj()).real / (len(series) - 1)
    imbalance = Estimate.of((flows - flows.mT)[:, *np.triu_indices(4, 1)])
    assert_within(imbalance, 0, largest_error=0.003)


def test_sweeps_return_the_change_of_the_whole_surrogate_density():
    """They sum it move by move. Here it is evaluated at both ends."""
    random, system = np.random.default_rng(0), CASES["twisted, mixed, unequal spins"]
    model, _, geometry, bands = perturbed_model(system)
    jastrow = PairJastrow(model, geometry, 0.3 * random.standard_normal((3, 12)))
    start, target = walkers.place(system, 16, random), (model, bands.state, geometry)
    end, change = surrogate.sweep(*target, jastrow.coefficients, start, np.arange(16))

    @jax.jit
    @jax.vmap
    def log_density(x):
        total = 2 * jastrow.total(x)
        for block in coarse_blocks(model, bands.state, x, geometry):
            orbitals = surrogate._orbitals(surrogate._with_floor(block, model), x[block.rows])
            total += jax.numpy.linalg.slogdet(orbitals @ orbitals.conj().T)[1]
        return total

    assert np.std(change) > 0.3
    np.testing.assert_allclose(change, log_density(end) - log_density(start), atol=1e-5)


def test_the_surrogates_orbitals_are_the_bands_without_their_shortest_waves():
    system = CASES["twisted, mixed, unequal spins"]
    model, _, geometry, bands = perturbed_model(system)
    (x,) = walkers.place(system, 1, np.random.default_rng(0))
    coarse = coarse_blocks(model, bands.state, x, geometry)[0]
    kept, miller = coarse.coefficients.shape[1] // 2, np.array(model.orbitals.miller)
    waves = 2 * np.pi * miller @ np.linalg.inv(system.cell).T
    lengths, angles = np.linalg.norm(waves, axis=1), (x - system.positions.mean(0)) @ waves.T
    assert lengths[:kept].max() <= lengths[kept:].min() + 1e-9
    cos, sin = (f(angles) * (np.arange(len(miller)) < kept) for f in (np.cos, np.sin))
    expected = np.hstack([np.full((len(x), 1), 0.5**0.5), cos, sin]) @ bands.state.bands[0]
    np.testing.assert_allclose(surrogate._orbitals(coarse, x), expected, atol=1e-9)


def test_walkers_move_where_the_surrogate_is_no_guide():
    random = np.random.default_rng(0)
    sampler, chain = started(CASES["real"], random, 4096, noise=0.15)
    chain, accepted = chain._replace(fitted=-100 * chain.fitted, moves=0), []
    for _ in range(64):
        chain, move = sampler.step(chain, random)
        accepted.append(move.accepted)
    assert np.mean(accepted[:7]) < 0.1
    assert np.mean(np.any(accepted, axis=0)) > 0.99


@pytest.mark.slow
def test_a_whole_calculation_agrees_with_hamiltonian_monte_carlo_and_resumes(monkeypatch, tmp_path):
    options = {"twists": (2, 2, 1), "samples": 65_536, "sampling": {"walkers": 1024}}
    monkeypatch.setattr(method, "FEWEST_SWEPT", 4)
    first = engine(tmp_path, **options)
    assert "surrogate" in first.optimize(CASES["real"])["method"]["sampler"]
    swept, resumed = first.measure(), engine(tmp_path, **options)
    resumed.restore()
    np.testing.assert_array_equal(resumed.measure().forces, swept.forces)

    monkeypatch.undo()
    other = engine(tmp_path, **options)
    other.restore()
    assert not other.vmc.setup.method.is_swept
    reference = other.measure()
    for name, largest in ("energy", 0.003), ("forces", 0.01), ("pressure", 1e-4):
        assert_agree(getattr(swept, name), getattr(reference, name), largest)


def test_only_large_dense_cells_are_swept_and_never_under_the_papers_cutoffs():
    def is_swept(system, **estimators):
        return method.Method.of(system, VMCSettings(estimators=estimators)).is_swept

    assert is_swept(bcc(3, 1.3))
    assert not is_swept(bcc(2, 1.3))
    assert not is_swept(bcc(3, 3.0))
    assert not is_swept(bcc(3, 1.3), cutoff="one_point")
