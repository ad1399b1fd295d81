import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC, bcc, perturbed_model, quickly

from qmcmd import System
from qmcmd.core.ions import Ion
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.optimization.gradient import local_energies

SYSTEMS = {
    "real cell": System([1] * 4, FOUR_SITES, TRICLINIC),
    "twisted cell with a core": System(
        [3, 1], FOUR_SITES[::2], TRICLINIC, (3, 1), (0.25, -0.1, 0.4)
    ),
    "twisted cell with pseudopotentials": System(
        [13, 1], FOUR_SITES[::2], 1.4 * TRICLINIC, (3, 1), (0.25, -0.1, 0.4), "ccecp"
    ),
    "thin cell": System([1] * 3, FOUR_SITES[:3], TRICLINIC * [[0.5], [1], [2]]),
    "molecule": System([3, 1], FOUR_SITES[::2]),
    "one spin": System([1, 1], FOUR_SITES[:2], spins=(2, 0)),
}
every_system = pytest.mark.parametrize("name", SYSTEMS)
pytestmark = pytest.mark.xdist_group("neural")  # the tests share their compiled functions


@functools.cache
def prepared(name):
    model, _, geometry, bands = perturbed_model(SYSTEMS[name])
    state, random = bands.state, np.random.default_rng(3)
    if state.bands:  # any mixture of occupations will do
        counts = model.orbitals.band_counts
        spare = state.bands[0].shape[1] - counts[0]
        occupation = [random.standard_normal((spare, count)) for count in SYSTEMS[name].spins]
        state = state._replace(occupation=tuple(occupation))
    electrons = 1.5 + np.random.default_rng(2).standard_normal((SYSTEMS[name].electrons, 3))
    signed = quickly(lambda x: model.signed_log_psi(state, x, geometry))
    derivatives = quickly(lambda x: model.derivatives(state, x, geometry))

    def psi(x):
        log, sign = signed(x)
        return complex(sign * np.exp(log))

    return psi, derivatives, electrons, (model, state, geometry)


@every_system
def test_structured_laplacian_is_the_trace_of_the_hessian(name):
    _, derivatives, electrons, (model, state, geometry) = prepared(name)

    def parts(x):
        log = model.signed_log_psi(state, x, geometry)[0]
        return jnp.stack([log.real, log.imag])

    def nested(x):
        first, second = jax.jacrev(parts)(x), jnp.einsum("piaia->p", jax.hessian(parts)(x))
        return first[0] + 1j * first[1], second[0] + 1j * second[1]

    expected = quickly(nested)(electrons)
    gradient, laplacian, *_ = derivatives(electrons)
    assert jnp.iscomplexobj(laplacian) == ("twisted" in name)
    np.testing.assert_allclose(gradient, expected[0], rtol=1e-9)
    np.testing.assert_allclose(laplacian, expected[1], rtol=1e-9)


@every_system
def test_the_slater_fields_jacobian_is_its_finite_differences(name):
    _, derivatives, electrons, _ = prepared(name)
    expected = np.zeros((len(electrons), 3, 3))
    for electron, axis in np.ndindex(electrons.shape):
        step = np.zeros_like(electrons)
        step[electron, axis] = 1e-5
        ahead, behind = (derivatives(electrons + s).field.value[electron] for s in (step, -step))
        expected[electron, axis] = (ahead - behind) / 2e-5
    found = derivatives(electrons).field.jacobian
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@every_system
def test_exchange_changes_the_sign(name):
    psi, _, electrons, _ = prepared(name)
    swapped = electrons[[1, 0, *range(2, len(electrons))]]
    assert psi(swapped) / psi(electrons) == pytest.approx(-1, abs=1e-10)


@pytest.mark.parametrize("name", ["real cell", "twisted cell with a core"])
def test_crossing_the_cell_gives_the_twist_phase(name):
    psi, _, electrons, _ = prepared(name)
    for electron, shift in ((0, [1, 0, 0]), (3, [0, -2, 7])):
        moved = electrons.copy()
        moved[electron] += shift @ TRICLINIC
        phase = np.exp(2j * np.pi * SYSTEMS[name].twist @ shift)
        assert psi(moved) / psi(electrons) == pytest.approx(phase, abs=1e-9)


@every_system
def test_cusps_cancel_every_coulomb_singularity(name):
    _, derivatives, electrons, _ = prepared(name)
    system, gap = SYSTEMS[name], 1e-4 * np.array([0.6, 0.0, 0.8])

    def kinetic(first_electron):
        gradient, laplacian, *_ = derivatives(np.vstack([first_electron, electrons[1:]]))
        return -(laplacian + np.sum(gradient**2)).real / 2

    charges = np.array(system.numbers) * (not system.has_pseudopotentials)  # ccECP cancels them
    partners = [*zip(system.positions, -charges, strict=True)]
    partners += [(electrons[1], 1), (electrons[-1], 1)]
    for position, charge_product in partners:
        # Two distances separate the 1 / r term from the finite one, which is large near a node.
        residue = 2e-4 * (kinetic(position + gap) - kinetic(position + 2 * gap))
        assert residue == pytest.approx(-charge_product, abs=0.02)


class SoftLithium(System):
    ions = Ion(element=3, charge=1, cusp=0), Ion(1, 1, 1)


@pytest.mark.parametrize("cell", [None, TRICLINIC])
def test_element_charge_and_cusp_may_differ(cell):
    system = SoftLithium([3, 1], FOUR_SITES[::2], cell, (1, 1))
    model, _, geometry, bands = perturbed_model(system)
    hamiltonian = Hamiltonian.of(system.ions, cell, 1e-6)
    evaluate = quickly(lambda x: hamiltonian.local_energy(model, bands.state, x, geometry).total)
    for position, uncancelled in zip(system.positions, (-1, 0), strict=True):
        near, far = (
            evaluate(np.array([position + np.r_[d, 0, 0], [1.0, 1, 1]])) for d in (1e-4, 2e-4)
        )
        assert 2e-4 * (near - far) == pytest.approx(uncancelled, abs=1e-3)


def test_single_precision_moves_the_local_energy_by_far_less_than_any_error_bar():
    system = bcc(2, 1.31)
    electrons = system.positions + 0.7 * np.random.default_rng(0).standard_normal((32, 16, 3))
    hamiltonian, energies = Hamiltonian.of(system.ions, system.cell, 1e-6), []
    for precision in ("float32", "float64"):
        model, _, geometry, bands = perturbed_model(system, precision, noise=0.01)
        evaluate = quickly(functools.partial(local_energies.__wrapped__, model, hamiltonian))
        energies.append(np.asarray(evaluate(bands.state, geometry, electrons)))
    assert np.median(np.abs(energies[0] - energies[1])) < 16 * 1e-5


def test_pseudopotentials_do_not_widen_single_precision():
    name = "twisted cell with pseudopotentials"
    model, _, geometry, bands = perturbed_model(SYSTEMS[name], "float32")
    electrons = np.zeros((SYSTEMS[name].electrons, 3))
    log = jax.eval_shape(model.signed_log_psi, bands.state, electrons, geometry)[0]
    assert log.dtype in (np.float32, np.complex64)


@pytest.mark.parametrize(
    ("system", "columns"),
    [
        (SYSTEMS["molecule"], "coefficients"),
        (SYSTEMS["one spin"], "coefficients"),
        (System([5, 1], FOUR_SITES[::2], pseudopotentials="ccecp"), "filled"),
    ],
    ids=["molecule", "one spin", "lifted pairs"],
)
def test_a_step_changes_psi_and_keeps_the_orbitals_apart(system, columns):
    model, parameters, geometry, bands = perturbed_model(system)
    random = np.random.default_rng(0)
    step = 0.05 * random.standard_normal(parameters.shape)
    walkers = random.standard_normal((5, system.electrons, 3))
    logs = quickly(jax.vmap(model.log_amplitude, (None, 0, None)))
    stepped = model.after_step(parameters, step)
    plain, kept = (
        logs(bands.state._replace(parameters=each), walkers, geometry)[0]
        for each in (parameters + step, stepped)
    )
    assert np.ptp(plain - kept) < 1e-9
    before, after = (model.layout.unpack(p)["orbitals"][columns] for p in (parameters, stepped))
    np.testing.assert_allclose(*(np.linalg.svdvals(c[..., :2]) for c in (before, after)))
