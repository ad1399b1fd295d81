"""Quantum protons in liquid hydrogen, by path integrals in i-PI. Needs the extra `ipi`.

i-PI loads this same file as its driver, and runs it in its own process, with no socket.
"""

import json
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


def sample(simulation):
    """The quantum excess of the kinetic energy per atom, and its leading order in hbar."""
    simulation.run(5)
    beads, thermal = simulation.get_structures(), units.kB * KELVIN
    # That order takes a classical mean, which the force on the centroid gives.
    squares = np.mean(np.mean([bead.get_forces() for bead in beads], axis=0) ** 2)
    hbar = units._hbar * units.J * units.s
    wigner = hbar**2 * squares / (8 * beads[0].get_masses()[0] * thermal**2) * (1 - BEADS**-2)
    return simulation.properties("kinetic_cv") / len(beads[0]) - 1.5 * thermal, wigner


if __name__ == "__main__":
    atoms = ase.io.read(START) * (2, 1, 1)
    Path("runs/quantum").mkdir(parents=True, exist_ok=True)
    os.chdir("runs/quantum")
    ase.io.write("start.xyz", atoms)
    motion = motion_nvt_xml(0.25 * units.fs, "pile_l", tau=20 * units.fs)
    simulation = InteractiveSimulation(
        simulation_xml([atoms] * BEADS, FORCES, motion, KELVIN, safe_stride=1000)
    )
    simulation.run(300)
    parts = np.mean([[sample(simulation) for _ in range(20)] for _ in range(PARTS)], axis=1)
    means, errors = parts.mean(0), parts.std(0, ddof=1) / PARTS**0.5
    results = {}
    for name, mean, error in zip(("path_integral", "wigner"), means, errors, strict=True):
        results |= {name: mean, f"{name}_error": error}
        print(f"Quantum kinetic energy, {name}: {mean:.4f} +- {error:.4f} eV per atom")
    Path("kinetic.json").write_text(json.dumps(results))
