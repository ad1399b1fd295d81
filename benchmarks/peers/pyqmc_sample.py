"""PyQMC's Slater-Jastrow on 16 H, BCC, rs 1.31: one sweep and its local energies per input line."""

import contextlib
import itertools
import sys

import numpy as np
import pyqmc.api as pyq
from pyscf.pbc import dft, gto

WALKERS = 256

side = (4 * np.pi / 3 * 16) ** (1 / 3) * 1.31
corners = np.array(list(itertools.product(range(2), repeat=3)))
positions = np.vstack([corners, corners + 0.5]) * side / 2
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
    walkers = pyq.initial_guess(cell, WALKERS)
    energy = {"energy": pyq.EnergyAccumulator(cell)}

STEPS = 4  # in a call, so that its first full evaluation is a small part
for _ in sys.stdin:
    _, walkers = pyq.vmc(
        wave_function, walkers, nblocks=1, nsteps_per_block=STEPS, accumulators=energy
    )
    print(WALKERS * STEPS, flush=True)
