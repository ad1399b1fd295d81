"""Quantum protons in liquid hydrogen, by path integrals in i-PI. Needs the extra `ipi`.

i-PI loads this same file as its driver, and runs it in its own process, with no socket.
"""

import os
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ipi.pes._ase import ASEDriver
from ipi.scripting import InteractiveSimulation, motion_nvt_xml, simulation_xml

from qmcmd import LearnedCalculator

__DRIVER_NAME__, __DRIVER_CLASS__ = "qmcmd", "Driver"
KELVIN, BEADS, PARTS = 3000, 4, 10
START = Path(__file__).resolve().parent / "h16_displaced.xyz"
FORCES = f"""<ffdirect name='qmcmd'>
  <pes>custom</pes> <pes_path>{Path(__file__).resolve()}</pes_path>
  <parameters>{{template: start.xyz}}</parameters>
</ffdirect>"""


class Driver(ASEDriver):
    def check_parameters(self):
        super().check_parameters()
        self.ase_calculator = LearnedCalculator("hydrogen")


def quantum_excess(simulation, count):
    """Of the kinetic energy per atom, over the classical one, a few steps on."""
    simulation.run(5)
    return simulation.properties("kinetic_cv") / count - 1.5 * units.kB * KELVIN


if __name__ == "__main__":
    atoms = ase.io.read(START) * (2, 1, 1)
    Path("runs/quantum").mkdir(parents=True, exist_ok=True)
    os.chdir("runs/quantum")
    ase.io.write("start.xyz", atoms)
    motion = motion_nvt_xml(0.25 * units.fs, "pile_l", tau=20 * units.fs)
    simulation = InteractiveSimulation(
        simulation_xml([atoms] * BEADS, FORCES, motion, KELVIN, safe_stride=1000)
    )
    simulation.run(200)
    parts = np.mean(
        [[quantum_excess(simulation, len(atoms)) for _ in range(8)] for _ in range(PARTS)], axis=1
    )
    error = parts.std(ddof=1) / PARTS**0.5
    print(f"Quantum part of the kinetic energy: {parts.mean():.4f} +- {error:.4f} eV per atom")
    beads = simulation.get_structures()
    results = {"positions": [b.positions for b in beads], "forces": [b.get_forces() for b in beads]}
    np.savez("beads.npz", excess=parts, **results)
