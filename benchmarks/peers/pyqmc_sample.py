"""PyQMC's Slater-Jastrow on BCC hydrogen at rs 1.31. Each line of input asks for local energies.

python pyqmc_sample.py REPEATS WALKERS SWEEPS
"""

import contextlib
import itertools
import json
import sys

import numpy as np
import pyqmc.api as pyq
from pyscf.pbc import dft, gto

repeats, count, sweeps = map(int, sys.argv[1:])
found = []


class KeptEnergies(pyq.EnergyAccumulator):
    def __call__(self, *arguments):
        parts = super().__call__(*arguments)
        found.append(parts["total"].real.tolist())
        return parts


side = (8 * np.pi / 3) ** (1 / 3) * 1.31 * repeats
corners = np.array(list(itertools.product(range(repeats), repeat=3)))
positions = np.vstack([corners, corners + 0.5]) * side / repeats
with contextlib.redirect_stdout(sys.stderr):
    cell = gto.Cell(
        atom=[("H", position) for position in positions],
        a=side * np.eye(3),
        unit="bohr",
        basis="cc-pvdz",
        exp_to_discard=0.3,
        ke_cutoff=60,
        verbose=0,
    ).build()
    orbitals = dft.KRKS(cell, cell.make_kpts([1, 1, 1]))
    orbitals.max_cycle = 3  # the cost of a sample does not depend on the orbitals' quality
    orbitals.kernel()
    wave_function, _ = pyq.generate_wf(cell, orbitals)
    walkers = pyq.initial_guess(cell, count)
    energy = {"energy": KeptEnergies(cell)}

for _ in sys.stdin:
    _, walkers = pyq.vmc(
        wave_function, walkers, nblocks=1, nsteps_per_block=sweeps, accumulators=energy
    )
    print(json.dumps(found[-sweeps:]), flush=True)
