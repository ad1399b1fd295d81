"""The direct pressure against the slope of the energy, where the Pulay part is large."""

import numpy as np
from services import qmcmd_json

from qmcmd.core.estimate import Estimate
from qmcmd.io import hdf5
from qmcmd.io.checkpoint import MODEL
from qmcmd.qmc.engine.transfer import HYDROGEN_MODEL


def check_with_a_poor_wave_function(structure, folder, env, samples, walkers, stretch=0.06):
    """A trained model, frozen, with its electrons held far too close to the nuclei."""
    tree = hdf5.read(HYDROGEN_MODEL, "model")
    tree["model"]["parameters"]["log_cusp_lengths"][-1] = np.log(1.5)
    hdf5.write(folder / MODEL, "model", tree)
    (folder / "frozen.toml").write_text(
        f"bulk = false\noptimization_steps = 0\nsamples = {samples}\nranks = 2\n"
        f"[optimization]\nwarm_steps = 0\n[sampling]\nwalkers = {walkers}\n"
    )
    options = "--wavefunction", folder, "--config", folder / "frozen.toml", "--output"
    scales = "--scales", 1 - stretch, 1, 1 + stretch
    record = qmcmd_json("eos", structure, *options, folder / "eos", *scales, env=env, timeout=7200)
    direct, pulay = (
        Estimate(record["frames"][1][name], record["frames"][1][f"{name}_error"])
        for name in ("pressure", "pulay_pressure")
    )
    fitted = Estimate(record["fitted_pressure"][1], record["fitted_pressure_error"][1])
    print(f"direct {direct} GPa, of which Pulay {pulay}; fitted {fitted} GPa")
    error = np.hypot(direct.error, fitted.error)
    assert abs(direct.mean - fitted.mean) < 3 * error < abs(pulay.mean) / 2
