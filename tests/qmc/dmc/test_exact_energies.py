"""Diffusion Monte Carlo from poor functions whose nodes or phases are right."""

import jax.numpy as jnp
import numpy as np
import pytest

from qmcmd import System, measure
from qmcmd.core.lattice import reciprocal
from qmcmd.errors import CalculationError

HELIUM = System([2], [[0, 0, 0]])
SIDE = 3.77945227
TRIANGLE = (
    1.65 / 3**0.5 * np.array([[np.cos(a), np.sin(a), 0] for a in 2 * np.pi / 3 * np.arange(3)])
)


def distances(electrons, nuclei):
    return jnp.linalg.norm(electrons[:, None] - nuclei, axis=-1)


def paired(electrons, length=1.0):
    r = jnp.linalg.norm(electrons[0] - electrons[1])
    return r / 2 / (1 + r / length)


def helium(electrons, nuclei, cell):
    return -2 * distances(electrons, nuclei).sum() + paired(electrons, 2.0)


def hydrogens(electrons, nuclei, cell):
    return jnp.log(jnp.exp(-1.3 * distances(electrons, nuclei)).sum(1)).sum() + paired(electrons)


def cusp(vectors, cell, length):
    """Of slope -1, on a periodic stand-in for the distance."""
    r = cell[0, 0] / np.pi * jnp.linalg.norm(jnp.sin(np.pi * vectors / cell[0, 0]), axis=-1)
    return length * jnp.exp(-r / length).sum()


def crystal(electrons, nuclei, cell):
    between = cusp(electrons[0] - electrons[1], cell, 0.5)
    return cusp(electrons[:, None] - nuclei, cell, 0.5) - between / 2


def assert_exact(found, exact, uncertainty=0.0):
    error = np.hypot(found.dmc_energy.error, uncertainty)
    print(f"VMC {found.energy}, DMC {found.dmc_energy}, exact {exact:.6f}")
    assert found.energy.mean - exact > 10 * error
    assert found.dmc_energy.mean == pytest.approx(exact, abs=3 * error)


@pytest.mark.parametrize(
    ("log_psi", "system", "samples", "exact"),
    [
        (hydrogens, System([1, 1], [[0, 0, 0], [0, 0, 1.4]]), 400_000, -1.174475714),
        pytest.param(helium, HELIUM, 3_000_000, -2.9037244, marks=pytest.mark.slow),
        pytest.param(
            hydrogens,
            System([1] * 3, TRIANGLE, spins=(1, 1)),
            1_000_000,
            -1.3438356,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["H2", "He", "H3+"],
)
def test_a_nodeless_function_gives_the_exact_energy(log_psi, system, samples, exact):
    assert_exact(measure(log_psi, system, samples, dmc=True), exact)


@pytest.mark.slow
def test_a_node_is_kept():
    """The 2p state of He+. Across its node, the energy would fall toward -2."""

    def log_psi(electrons, nuclei, cell):
        x = electrons[0] - nuclei[0]
        return jnp.log(x[2] + 0j) - jnp.sqrt(1.5 + x @ x)

    assert_exact(
        measure(log_psi, System([2], [[0, 0, 0]], spins=(1, 0)), 3_000_000, dmc=True), -0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("twist", [(0, 0, 0), (0.2, -0.1, 0.3)])
def test_a_cell_gives_the_published_energy_and_a_plane_waves_phase_its_kinetic_energy(twist):
    """-1.8420(7) Ha is from QMCPACK's tests. The phase k . r adds k^2 / 2 for each electron."""

    def log_psi(electrons, nuclei, cell):
        waves = 2 * np.pi * jnp.linalg.solve(cell, jnp.array(twist, float))
        return crystal(electrons, nuclei, cell) + 1j * jnp.sum(electrons @ waves)

    system = System([1, 1], [[0, 0, 0], [SIDE / 2] * 3], SIDE * np.eye(3), twist=twist)
    k = np.array(twist) @ reciprocal(system.cell)
    found = measure(log_psi, system, 500_000, dmc=True)
    assert_exact(found, -1.8420 + k @ k, 0.0007)


@pytest.mark.slow
def test_the_pressure_loses_the_error_of_a_function_that_worsens_with_the_volume():
    def with_slope(slope):
        def log_psi(electrons, nuclei, cell):
            waves = jnp.cos(2 * np.pi * (electrons - nuclei) / cell[0, 0]).sum()
            return (
                cusp(electrons - nuclei, cell, 0.5) + (0.16 + slope * (cell[0, 0] / 3 - 1)) * waves
            )

        return measure(log_psi, System([1], [[0, 0, 0]], 3 * np.eye(3)), 200_000, dmc=True)

    first, second = with_slope(-1.5), with_slope(1.5)
    print(first.pressure, second.pressure, first.dmc_pressure, second.dmc_pressure)
    error = np.hypot(first.dmc_pressure.error, second.dmc_pressure.error)
    assert abs(first.pressure.mean - second.pressure.mean) > 10 * error
    assert first.dmc_pressure.mean == pytest.approx(second.dmc_pressure.mean, abs=3 * error)


@pytest.mark.slow
def test_twenty_seeds_scatter_as_their_errors_say():
    system = System([1, 1], [[0, 0, 0], [0, 0, 1.4]])
    means, errors = np.transpose(
        [measure(hydrogens, system, 65_536, n, dmc=True).dmc_energy for n in range(20)]
    )
    ratio = means.std(ddof=1) / np.sqrt(np.mean(errors**2))
    print(
        f"spread over error {ratio:.2f}, mean {means.mean():.5f}({1e5 * means.std() / 19**0.5:.0f})"
    )
    assert 0.6 < ratio < 1.25
    assert means.mean() == pytest.approx(-1.174475714, abs=3 * means.std() / 19**0.5)


def test_weights_that_degenerate_are_refused():
    def log_psi(electrons, nuclei, cell):
        return -0.9 * distances(electrons, nuclei).sum()

    with pytest.raises(CalculationError, match=r"weights of --dmc degenerate.* Optimise it"):
        measure(log_psi, HELIUM, 8192, dmc=True)
