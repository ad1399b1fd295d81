"""Hydrogen along 1500 K, from molecules to a liquid metal, as runs/transition/isotherm.svg."""

import json
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.build import bulk
from matplotlib.figure import Figure
from qmcmd.workflows import md

RS = 1.65, 1.58, 1.53, 1.49, 1.46, 1.43, 1.40, 1.36, 1.30
FOLDER = Path("runs/transition")
DYNAMICS = {"temperature": 1500, "every": 25}

FOLDER.mkdir(parents=True, exist_ok=True)
atoms, averages = bulk("H", "bcc", a=1, cubic=True) * 4, []
for rs in RS:
    # Each density starts from the liquid of the one before.
    atoms.set_cell([rs * units.Bohr * np.cbrt(4 * np.pi / 3 * len(atoms))] * 3, scale_atoms=True)
    ase.io.write(FOLDER / "start.xyz", atoms)
    found = {"steps_needed": 8000}
    while steps := found["steps_needed"]:  # near the transition, the liquid changes slowly
        options = {"potential": "hydrogen", "md": DYNAMICS | {"steps": steps}}
        run = Path(md(str(FOLDER / "start.xyz"), str(FOLDER / f"rs{rs}"), options=options))
        found = json.loads((run / "run.json").read_text())["summary"]["averages"]
    averages.append(found)
    atoms = ase.io.read(run / "trajectory.extxyz").copy()

densities = [atoms.get_masses().sum() * units._amu * 1e27 / each["volume"] for each in averages]
figure = Figure(figsize=(8, 3), layout="constrained")
panels = ("pressure", "pressure (GPa)"), ("molecular_share", "share of atoms in molecules")
for axes, (name, label) in zip(figure.subplots(1, 2), panels, strict=True):
    means, errors = ([each[key] for each in averages] for key in (name, f"{name}_error"))
    axes.errorbar(densities, means, errors, fmt="o-", markersize=4)
    axes.set(xlabel="density (g/cm³)", ylabel=label, ylim=0)
figure.savefig(FOLDER / "isotherm.svg", metadata={"Date": None})
