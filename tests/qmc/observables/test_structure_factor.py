import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from services import qmcmd, write_inputs
from systems import assert_within, bcc

from qmcmd import System, measure
from qmcmd.io.folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore:.*samples carry")  # there are no cusps
ONLY = {"observables": ["structure_factor"], "control_variates": False}
CELL = np.diag([4.0, 4.3, 4.7])


def test_free_fermions():
    """Exchange takes 1 / N from S(k) for each filled wave that k turns into another."""
    filled = np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])

    def log_psi(electrons, nuclei, cell):
        phases = 2 * np.pi * electrons[:5] @ jnp.linalg.inv(cell)[:, :2]
        matrix = jnp.hstack([jnp.ones((5, 1)), jnp.cos(phases), jnp.sin(phases)])
        return jnp.log(jnp.linalg.det(matrix) + 0j)

    system = System([1] * 6, bcc(2, 1.0).positions[:6], CELL, spins=(5, 1))
    found = measure(log_psi, system, samples=40_000, **ONLY).observables
    miller = np.round(found["wave_vectors"].mean @ CELL.T / (2 * np.pi))
    exchanges = (filled[:, None] - filled == miller[:, None, None]).all(-1).sum((1, 2))
    assert set(exchanges) == {0, 1, 2}
    assert_within(found["structure_factor"], 1 - exchanges / 6, largest_error=0.015)


def test_a_standing_wave_of_density_is_no_fluctuation():
    def log_psi(electrons, nuclei, cell):
        return jnp.cos(2 * np.pi * electrons @ jnp.linalg.inv(cell)[:, 2]).sum()

    system = System([1, 1], [[0, 0, 0], [1, 1, 1]], CELL)
    mean, error = measure(log_psi, system, samples=20_000, **ONLY).observables["structure_factor"]
    exact = 1 - (scipy.special.i1(2) / scipy.special.i0(2)) ** 2
    assert_within((mean[:2], error[:2]), [exact, 1], largest_error=0.02)


def test_it_reaches_the_stored_frame_and_the_json(tmp_path):
    structure, flag, config = write_inputs(tmp_path)
    config.write_text(config.read_text() + '[estimators]\nobservables = ["structure_factor"]\n')
    output = qmcmd("forces", structure, flag, config, "--json", "--output", tmp_path / "out").stdout
    (frame,) = RunFolder(tmp_path / "out").frames()
    np.testing.assert_equal(frame.observables, json.loads(output)["observables"])
    assert 0 < frame.observables["structure_factor"][0] < frame.observables["structure_factor"][-1]
