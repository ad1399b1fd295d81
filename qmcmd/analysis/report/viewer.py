"""The report's view of the atoms in 3D. Plotly's script travels in the page, to work offline."""

import base64
import hashlib
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from ase.data import chemical_symbols, covalent_radii
from ase.data.colors import jmol_colors
from matplotlib.colors import to_hex

from qmcmd.io.frame import Frame

MOST_ATOMS = 20_000  # over all frames that are shown
MOST_FRAMES = 200


class Parts(NamedTuple):
    data: str  # JSON
    scripts: list[str]
    hashes: str  # by which the page's security policy lets these scripts run, and no others


def parts(frames: Sequence[Frame]) -> Parts | None:
    """Of evenly spaced frames, with the first and the last."""
    sizes = np.fromiter((0 if each.failure else len(each.numbers) for each in frames), int)
    if not len(sound := np.flatnonzero(sizes)):
        return None
    largest = sizes.max()
    count = min(len(sound), MOST_FRAMES, max(MOST_ATOMS // largest, 2))
    chosen = sound[np.linspace(0, len(sound) - 1, count).round().astype(int)].tolist()
    elements = {
        int(z): [chemical_symbols[z], to_hex(jmol_colors[z]), float(covalent_radii[z])]
        for index in chosen
        for z in np.unique(frames[index].numbers)
    }
    data = {"elements": elements, "frames": [_plain(index, frames[index]) for index in chosen]}
    files = ("plotly", "package_data/plotly.min.js"), ("qmcmd.analysis.report", "viewer.js")
    scripts = [
        resources.files(package).joinpath(name).read_text("utf-8") for package, name in files
    ]
    digests = (base64.b64encode(hashlib.sha256(each.encode()).digest()) for each in scripts)
    hashes = " ".join(f"'sha256-{digest.decode()}'" for digest in digests)
    return Parts(json.dumps(data, separators=(",", ":")), scripts, hashes)


def _plain(index: int, frame: Frame) -> dict[str, Any]:
    positions = frame.positions
    if frame.cell is not None:
        # The margin keeps an atom on a face from jumping between the two sides.
        positions = positions - np.floor(positions @ np.linalg.inv(frame.cell) + 0.05) @ frame.cell
    return {
        "index": index,
        "numbers": frame.numbers.tolist(),
        "positions": positions.round(3).tolist(),
        "forces": frame.estimates["forces"].mean.round(3).tolist(),
        "cell": None if frame.cell is None else frame.cell.round(3).tolist(),
    }
