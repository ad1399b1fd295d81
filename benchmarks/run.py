"""Speed and memory as ratios within one run: python benchmarks/run.py [NAME ...]

Run it on an idle machine with two cores or more.
"""

import os
import sys
from functools import partial

# One thread, as on a rank. It must be set before JAX and NumPy are imported.
os.environ.update(PJRT_NPROC="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import dmc
import force_cost
import kernels
import other_codes
import potential
import processes
import pseudopotentials
import quantum_and_lammps
import storage
import waiting

BENCHMARKS = {
    "forces": kernels.forces_against_energy,
    "force-cost": partial(force_cost.against_the_release, force_cost.HYDROGEN),
    "ecp-cost": partial(force_cost.against_the_release, force_cost.PSEUDOPOTENTIALS),
    "warm-start": force_cost.warm_start,
    "waiting": waiting.against_the_release,
    "laplacian": kernels.structured_against_folx,
    "compiler": kernels.compiler_options,
    "sizes": kernels.sizes,
    "large": kernels.large_cell,
    "share": kernels.matrix_product_share,
    "ranks": processes.two_ranks,
    "twists": processes.many_twists,
    "memory": processes.memory,
    "storage": storage.late_against_early,
    "potential": potential.steps_and_sizes,
    "beads": quantum_and_lammps.beads,
    "lammps": quantum_and_lammps.lammps,
    "oxygen": pseudopotentials.force_on_oxygen,
    "nonlocal": pseudopotentials.nonlocal_share,
    "dmc": dmc.against_forces,
    "pyqmc": other_codes.against_pyqmc,
    "deepqmc": other_codes.against_deepqmc,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmark {unknown.pop()}. Choose from: {', '.join(BENCHMARKS)}.")
    for name in sys.argv[1:] or BENCHMARKS:
        for line in BENCHMARKS[name]():
            print(f"{name:10} {line}", flush=True)
