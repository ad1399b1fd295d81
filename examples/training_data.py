"""Label three H2 geometries for MACE or NequIP, through the Prefect flow."""

from pathlib import Path

import ase.io
from ase import Atoms
from qmcmd.workflows import label

Path("runs").mkdir(exist_ok=True)
ase.io.write("runs/bonds.xyz", [Atoms("H2", [[0, 0, 0], [0, 0, d]]) for d in (0.70, 0.74, 0.78)])
folder = label("runs/bonds.xyz", "runs/labels", options={"preset": "quick"})
for atoms in ase.io.read(f"{folder}/labels.extxyz", ":"):
    print(f"{atoms.get_potential_energy():.3f} +- {atoms.info['energy_error']:.3f} eV")
