"""The equation of state of atomic hydrogen in the I4_1/amd structure, as runs/bulk/eos.svg."""

from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from matplotlib.figure import Figure
from qmcmd.workflows import eos

RS, RATIO = np.linspace(1.15, 1.35, 5), 2.55  # the ratio is c / a
side = (16 * np.pi / 3 / RATIO) ** (1 / 3) * RS[0] * Bohr
sites = [(0, 0, 0), (0, 0.5, 0.25), (0.5, 0.5, 0.5), (0.5, 0, 0.75)]
crystal = Atoms("H4", scaled_positions=sites, cell=[side, side, RATIO * side], pbc=True) * (3, 3, 1)
Path("runs").mkdir(exist_ok=True)
ase.io.write("runs/i41amd.xyz", crystal)

as_shipped = {"optimization_steps": 0, "optimization": {"warm_steps": 0}}
options = {"samples": 16_384, "ranks": 2, "eos": {"scales": list(RS / RS[0])}}
folder = Path(eos("runs/i41amd.xyz", "runs/bulk", options=options | as_shipped))
frames = ase.io.read(folder / "trajectory.extxyz", ":")

figure = Figure(figsize=(8, 3.2), layout="constrained")
per_atom = 1 / (len(crystal) * Hartree)
panels = (
    ("energy", "energy (Ha per atom)", per_atom, -0.5011),
    ("pressure", "pressure (GPa)", 1, 429),
)
for axes, (name, label, unit, published) in zip(figure.subplots(1, 2), panels, strict=True):
    records = [each.info | {"energy": each.get_potential_energy()} for each in frames]
    bulk, error = (unit * np.array([r[key] for r in records]) for key in (name, f"{name}_error"))
    parts = "one_body", "potential", "kinetic"
    added = unit * np.array([sum(r[f"size_{part}_{name}"] for part in parts) for r in records])
    axes.errorbar(RS, bulk, error, fmt="o-", label="bulk")
    axes.errorbar(RS, bulk - added, error, fmt="s--", color="gray", label="36 atoms, twists alone")
    axes.plot(1.25, published, "x", color="C3", markersize=9, label="diffusion Monte Carlo (Yang)")
    axes.set(xlabel="rs (bohr)", ylabel=label, xticks=RS)
axes.legend(frameon=False)
figure.savefig(folder / "eos.svg", metadata={"Date": None})
