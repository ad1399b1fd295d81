"""Every kernel of a calculation through XLA's CUDA compiler, for an A100. Nothing runs on one."""

import jax
import numpy as np
import pytest
from engines import engine
from jax.experimental import topologies
from systems import FOUR_SITES, TRICLINIC

from qmcmd import System
from qmcmd.core.kernels import compiler
from qmcmd.qmc.dmc import projection
from qmcmd.qmc.vmc import method, size_correction

pytestmark = pytest.mark.cuda
MEMORY = 40 * 10**9
# NVIDIA's figures for the A100-SXM4-40GB, under the names of XLA's GpuDeviceInfoProto.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


@pytest.fixture(scope="module")
def on_a100():
    jax.devices()  # loads the plugin
    device = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {device} }} dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])

    def shape(leaf):
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=there, weak_type=kind.weak_type
        )

    return lambda data: jax.tree.map(shape, data)


WATER = np.array([[0, 0, 0], [1.43, 1.11, 0], [-1.43, 1.11, 0]])
SAMPLING = {"propose", "observe", "terms_of", "local_energies", "parameter_derivatives", "gram"}
BANDS = {"_of_each_spin", "_geometry_response", "_parameter_response"}
CASES = {
    "molecule": (System([3, 1], [[0, 0, 0], [0, 0, 3]]), {}, SAMPLING),
    "twisted cell": (
        System([1] * 4, FOUR_SITES, TRICLINIC),
        {"bulk": True, "twists": (2, 2, 1)},
        SAMPLING | BANDS | {"_contracted", "_level_gradient", "_diagonalised", "_share"},
    ),
    "surrogate transitions": (
        System([2] * 2, FOUR_SITES[:2], 0.9 * TRICLINIC),
        {"twists": (2, 2, 1), "dmc": True},
        {"sweep", "_gradients", "_steps"},
    ),
    "pseudopotentials": (System([8, 1, 1], WATER, pseudopotentials="ccecp"), {}, SAMPLING),
    "pseudopotentials in a cell": (
        System([11, 11], 1.6 * FOUR_SITES[::2], 1.6 * TRICLINIC, pseudopotentials="ccecp"),
        {"twists": (2, 2, 1)},
        SAMPLING | BANDS - {"_of_each_spin"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_every_kernel_compiles_and_fits(case, on_a100, monkeypatch):
    (system, options, expected), fitted, workspaces = CASES[case], compiler.fitted, {}

    def for_both(function, data, workspace, platform):
        """The CPU's copy runs, so that the calculation reaches every kernel."""
        analysis = fitted(function, on_a100(data), workspace, "gpu").memory_analysis()
        workspaces[function.func.__name__] = analysis.temp_size_in_bytes
        if case == "molecule" and function.func.__name__ == "observe":
            # So many walkers that they, and not the libraries' fixed scratch, take the memory.
            many = on_a100((*data[:-1], np.tile(data[-1], (1024, 1, 1))))
            with monkeypatch.context() as patch:
                patch.setattr(compiler, "BYTES_PER_PAIR", 1)  # a first guess that takes them all
                needed = fitted(function, many, 2**26, "gpu").memory_analysis().temp_size_in_bytes
            assert 2**23 < needed <= 2**26
        return fitted(function, data, workspace, platform)

    monkeypatch.setattr(compiler, "fitted", for_both)
    monkeypatch.setattr(compiler, "gpu_memory", lambda: MEMORY)
    monkeypatch.setattr(size_correction, "DENSE_SPAN", 100)
    monkeypatch.setattr(method, "FEWEST_SHRUNK_ATOMS", 4)
    monkeypatch.setattr(method, "FEWEST_SWEPT", 4 if case == "surrogate transitions" else 48)
    monkeypatch.setattr(projection, "GPU_ROUNDS", 5)
    monkeypatch.setattr(projection, "_revised", lambda done, *_: done)  # it refuses so poor a Psi
    run = engine(optimization_steps=2, **options)
    run.optimize(system)
    assert np.isfinite(run.measure().forces).all()
    assert expected <= workspaces.keys()
    assert max(workspaces.values()) <= MEMORY / 2
