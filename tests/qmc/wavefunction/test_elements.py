"""A model of several elements holds one of each subset."""

import dataclasses

import jax
import numpy as np
import pytest
from systems import FOUR_SITES, TRICLINIC

from qmcmd import InputError, System
from qmcmd.qmc.engine import transfer
from qmcmd.qmc.wavefunction import elements
from qmcmd.qmc.wavefunction.build import build
from qmcmd.settings import VMCSettings, WaveFunctionSettings


@pytest.mark.parametrize("pseudopotentials", ["none", "ccecp"])
def test_the_untrained_parameters_of_a_subset_have_its_shapes_and_its_own_rows(pseudopotentials):
    def parameters(numbers):
        system = System(numbers, FOUR_SITES, TRICLINIC, pseudopotentials=pseudopotentials)
        model, values = build(system, WaveFunctionSettings(), np.zeros((1, 2, 3)))
        return model.layout.unpack(values)

    found, own = (
        elements.restricted(parameters([1, 2, 3, 1]), [1, 2, 3], [1, 3]),
        parameters([1, 3, 3, 1]),
    )
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, own)
    np.testing.assert_array_equal(found["log_cusp_lengths"], own["log_cusp_lengths"])


@pytest.mark.parametrize(
    ("numbers", "rs", "kinds"),
    [
        ([1] * 4, 1.4, 1),
        ([1] * 4, 2.3, 1),
        ([2] * 4, 1.05, 1),
        ([1, 2, 1, 1], 1.8, 2),
        ([1, 2, 1, 1], 3, 0),
        ([1, 3, 1, 1], 1.4, 0),
    ],
)
def test_a_shipped_model_is_the_start_where_it_was_trained(numbers, rs, kinds):
    system = System(numbers, FOUR_SITES, TRICLINIC)
    system = dataclasses.replace(system, cell=system.cell * rs / system.rs)
    found = transfer.find_start(system, VMCSettings())
    assert (len(found["model"]["parameters"]["scalars"]) - 2 if found else 0) == kinds
    if 3 in numbers:
        with pytest.raises(InputError, match="does not fit"):
            transfer.find_start(system, VMCSettings(wavefunction="hydrogen"))
