"""A frame's size corrections as they are stored and shown: in eV, Å and GPa."""

from collections.abc import Iterator
from typing import Any

from qmcmd.core import units
from qmcmd.core.estimate import Estimate
from qmcmd.io.hdf5 import Tree
from qmcmd.qmc.observables.measurement import SizeCorrection

PARTS = {"one_body": "One-body", "potential": "Two-body potential", "kinetic": "Two-body kinetic"}
FACTORS = {
    "energy": units.ENERGY,
    "forces": units.FORCE,
    "stress": units.STRESS,
    "pressure": units.PRESSURE,
}
COLUMNS = "Size correction", "Energy (eV)", "Pressure (GPa)"


def to_tree(correction: SizeCorrection) -> Tree:
    tree: Tree = {part: {} for part in PARTS}
    for part, estimates in correction.parts.items():
        for name, estimate in estimates.items():
            tree[part][name], tree[part][f"{name}_error"] = estimate.scaled(FACTORS[name])
    curves = correction.structure_factor
    return tree | {
        "remaining": {name: size * FACTORS[name] for name, size in correction.remaining.items()},
        "twists": correction.twists,
        "structure_factor": curves | {name: curves[name] / units.LENGTH for name in ("k", "fit_k")},
    }


def flattened(tree: Tree) -> Iterator[tuple[str, Any]]:
    """Keys for extxyz, such as `size_one_body_energy_error`."""
    for part in (*PARTS, "remaining"):
        yield from ((f"size_{part}_{name}", value) for name, value in tree.get(part, {}).items())


def table_rows(tree: Tree) -> list[list[str]]:
    names = "energy", "pressure"
    rows = [
        [title, *(str(Estimate(tree[part][n], tree[part][f"{n}_error"])) for n in names)]
        for part, title in PARTS.items()
    ]
    return [*rows, ["Likely to remain", *(f"±{_rounded(tree['remaining'][n])}" for n in names)]]


def _rounded(size: float) -> str:
    return f"{float(f'{size:.2g}'):g}"
