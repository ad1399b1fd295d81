"""A frame's size corrections as they are stored and shown: in eV, Å and GPa."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.io.hdf5 import Tree

PARTS = {"one_body": "One-body", "potential": "Two-body potential", "kinetic": "Two-body kinetic"}
COLUMNS = "Size correction", "Energy (eV)", "Pressure (GPa)", "Rms force (eV/Å)"


def flattened(tree: Tree) -> Iterator[tuple[str, Any]]:
    """Keys for extxyz, such as `size_one_body_energy_error`."""
    for part in (*PARTS, "remaining"):
        yield from ((f"size_{part}_{name}", value) for name, value in tree.get(part, {}).items())


def table_rows(tree: Tree) -> list[list[str]]:
    names = "energy", "pressure"
    rows = [
        [title, *(str(Estimate(found[n], found[f"{n}_error"])) for n in names), _rms_force(found)]
        for part, title in PARTS.items()
        for found in [tree[part]]
    ]
    left = [f"±{_rounded(tree['remaining'][n])}" for n in names]
    return [*rows, ["Likely to remain", *left, _rms_force(tree["remaining"], "±")]]


def _rms_force(part: Tree, sign: str = "") -> str:
    if "forces" not in part:
        return ""
    return sign + _rounded(np.sqrt(np.mean(np.square(part["forces"]))).round(4))


def _rounded(size: float) -> str:
    return f"{float(f'{size:.2g}'):g}"
