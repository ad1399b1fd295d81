"""The estimators on poor wave functions whose forces and stress are known without sampling."""

from itertools import islice

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from systems import EXACT_CASES, assert_within, equilibrated, gaussian_case

from qmcmd import InputError, System, measure
from qmcmd.core.kernels.types import Geometry, State
from qmcmd.core.ranks import Ranks
from qmcmd.estimators.hellmann_feynman import ESTIMATORS, exponential_integral
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative
from qmcmd.qmc.observables.local import Observer
from qmcmd.qmc.sampling import walkers
from qmcmd.qmc.user import UserWaveFunction
from qmcmd.qmc.vmc.accumulators import measurement
from qmcmd.qmc.vmc.chains import samples
from qmcmd.settings import EstimatorSettings

FINITE = sorted(set(ESTIMATORS) - {"bare"})  # in their variance
PLAIN = {"control_variates": False}
VARIANTS = [
    *({"hellmann_feynman": form, **PLAIN} for form in FINITE),
    {"pulay": "default", "cutoff": "none", "acceptance_trick": False, **PLAIN},
    {"cutoff": "none", "acceptance_trick": False, **PLAIN},
    {"cutoff": "none", **PLAIN},
    {"cutoff": "one_point", **PLAIN},
    {"cutoff": "two_point", **PLAIN},
    {"cutoff": "smooth", **PLAIN},
    {"cutoff": "smooth", "moments": 2, **PLAIN},
    {"hellmann_feynman": "ibp1", "acceptance_trick": False},
]


def check(result, exact, share):
    """Within 4 error bars, which are under `share` of the largest Pulay component."""
    assert_within(result.energy, exact["energy"])
    for total, operator in (("forces", "hellmann_feynman_forces"), ("stress", "virial_stress")):
        exact_total, exact_operator = exact[f"{total}_total"], exact[f"{total}_hellmann_feynman"]
        bound = share * np.abs(exact_total - exact_operator).max()
        assert_within(getattr(result, total), exact_total, largest_error=bound)
        assert_within(getattr(result, operator), exact_operator, largest_error=bound)
    assert_within(result.pressure, -exact["stress_total"][:3].mean())


@pytest.mark.parametrize("name", EXACT_CASES)
@pytest.mark.filterwarnings("ignore:.*samples carry")  # these wave functions have no cusps
def test_measure(name):
    system, log_psi, exact = gaussian_case(name)
    count = 300_000 if 2 in system.numbers else 100_000  # helium without a cusp is noisy
    check(measure(log_psi, system, samples=count, seed=0), exact, share=0.1)


def variant_results(name):
    system, log_psi, _ = gaussian_case(name)
    trial, random = (
        UserWaveFunction(log_psi, tuple(map(tuple, np.eye(3)))),
        np.random.default_rng(1),
    )
    geometry = Geometry(system.positions, system.cell, np.stack([system.twist] * 2))
    start = walkers.place(system, 512, random)
    started = equilibrated(trial, State(), geometry, start, random)
    hamiltonian = Hamiltonian.of(system.ions, system.cell, 1e-6)
    observer = Observer(trial, hamiltonian, system.spins[0], tuple(ESTIMATORS), with_controls=True)
    estimators = [
        EnergyDerivative(system, np.ones(1), EstimatorSettings(**options), 0.03, False)
        for options in VARIANTS
    ]
    for _, sample in islice(samples(*started, random, observer, ()), 250):
        for estimator in estimators:
            estimator.add(sample)
    return [measurement([estimator], Ranks()) for estimator in estimators]


@pytest.mark.parametrize(
    "name",
    [
        name if "gamma" in name else pytest.param(name, marks=pytest.mark.validation)
        for name in EXACT_CASES
    ],
)
def test_every_estimator(name):
    exact = gaussian_case(name)[2]
    for result in variant_results(name):
        check(result, exact, share=0.25)


def displaced_orbital(electrons, nuclei, cell):
    """exp(-r) on the first of two protons: the energy is -1/2 + (1 + 1/R) exp(-2R)."""
    return -jnp.linalg.norm(electrons[0] - nuclei[0])


ION = System([1, 1], [[0, 0, 0], [0, 0, 1.5]], spins=(1, 0))
ION_FORCE = np.exp(-3) * (2 + 2 / 1.5 + 1 / 1.5**2)


@pytest.mark.parametrize("form", FINITE)
@pytest.mark.filterwarnings("ignore:.*samples carry")
def test_open_boundaries(form):
    options = {"hellmann_feynman": form, "epsilon": "scan"}
    result = measure(displaced_orbital, ION, samples=100_000, **options)
    assert result.stress is None
    assert_within(result.energy, -0.5 + (1 + 1 / 1.5) * np.exp(-3))
    exact = [[0, 0, -ION_FORCE], [0, 0, ION_FORCE]]
    assert_within(result.forces, exact, largest_error=ION_FORCE / 10)


@pytest.mark.parametrize("form", ESTIMATORS)
@pytest.mark.parametrize("kappa", [None, 0.7])
def test_each_form_integrates_to_the_force_of_a_gaussian_charge(form, kappa):
    """By quadrature about the nucleus, which also serves the bare form's infinite variance."""
    centre, (directions, angles) = np.array([0, 0, 0.8]), scipy.integrate.lebedev_rule(41)
    nodes, weights = np.polynomial.legendre.leggauss(120)
    r = 4 * (nodes[:, None] + 1)
    x = directions[:, None] * r
    offsets = x - centre[:, None, None]
    density = np.exp(-np.sum(offsets**2, 0)) / np.pi**1.5
    found = np.sum(
        ESTIMATORS[form](x, -offsets, kappa) * density * r**2 * 4 * weights[:, None] * angles,
        (1, 2),
    )

    def field(rate):
        """Of the potential erf(rate r) / r."""
        s = rate * centre[2]
        return (scipy.special.erf(s) - 2 * s * np.exp(-(s**2)) / np.pi**0.5) / centre[2] ** 2

    exact = field(1) - (0 if kappa is None else field((1 + kappa**-2) ** -0.5))
    np.testing.assert_allclose(found, [0, 0, exact], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*samples carry")
def test_the_bare_force_on_a_proton_that_no_electron_reaches():
    system = System([1, 1], [[0, 0, 0], [0, 0, 8]], spins=(1, 0))
    options = {"hellmann_feynman": "bare", "control_variates": False}
    mean, error = measure(displaced_orbital, system, **options).hellmann_feynman_forces
    assert_within((mean[1], error[1]), 0, largest_error=1 / 8**2 / 100)  # the atom is neutral


def test_a_warning_when_few_samples_carry_the_variance():
    with pytest.warns(UserWarning, match="samples carry"):
        measure(
            displaced_orbital, ION, samples=50_000, hellmann_feynman="bare", control_variates=False
        )


def smooth_pair(electrons, nuclei, cell):
    distances = jnp.linalg.norm(electrons[:, None] - nuclei, axis=-1)
    return jnp.log(jnp.exp(-1.2 * distances).sum(1)).sum()


@pytest.mark.filterwarnings("ignore:.*samples carry")
def test_error_bars_are_honest_over_fifty_seeds():
    system = System([1, 1], [[0, 0, 0], [0.4, 0.5, 1.2]])
    results = [measure(smooth_pair, system, samples=8192, seed=seed) for seed in range(50)]
    for name in ("energy", "forces", "hellmann_feynman_forces"):
        means, errors = np.swapaxes([getattr(result, name) for result in results], 0, 1)
        ratio = np.sqrt(means.var(0, ddof=1).mean() / np.mean(errors**2))
        print(name, ratio)
        assert 0.8 < ratio < 1.25


def test_exponential_integral():
    z = np.geomspace(1e-8, 40, 200)
    np.testing.assert_allclose(exponential_integral(z), scipy.special.exp1(z), atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x, nuclei, cell: x[0], {}, "one number"),
        (lambda x, nuclei, cell: jnp.log(x[0, 0]), {}, "complex"),
        (displaced_orbital, {"samples": -1}, "samples"),
        (displaced_orbital, {"helman_feynman": "bare"}, "Did you mean `hellmann_feynman`"),
    ],
)
def test_bad_input(function, options, message):
    with pytest.raises(InputError, match=message):
        measure(function, ION, **options)
