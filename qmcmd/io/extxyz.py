"""Frames as the text that ASE writes for them."""

import functools
import io
from collections.abc import Iterable

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols
from ase.io.extxyz import key_val_dict_to_str
from ase.stress import voigt_6_to_full_3x3_stress

from qmcmd.io.frame import ASE_PROPERTIES, EXTXYZ_VERSION, Frame

SYMBOLS = np.array([each.ljust(2) for each in chemical_symbols], "S2")
TABLED = 10**4  # the text of whole numbers below this is looked up


def extxyz(images: list[Atoms]) -> str:
    buffer = io.StringIO()
    ase.io.write(buffer, images, format="extxyz", parallel=False)
    return buffer.getvalue()


def trajectory_text(frames: Iterable[Frame]) -> str:
    """Failed frames are left out."""
    kept = (frame for frame in frames if frame.failure is None)
    return "".join(_plain_text(frame) or extxyz([frame.to_atoms()]) for frame in kept)


def _plain_text(frame: Frame) -> str | None:
    """Of a potential's usual frame, for which ASE takes a quarter of a time step."""
    if frame.samples or frame.electrons or frame.size_correction or frame.free is not None:
        return None
    columns = {"pos": frame.positions}
    if not np.array_equal(frame.masses, atomic_masses[frame.numbers]):
        columns["masses"] = frame.masses[:, None]
    forces = frame.estimates["forces"]
    columns |= {"momenta": frame.momenta, "forces_error": forces.error, "forces": forces.mean}
    values = np.hstack(list(columns.values()))
    if not abs(values).max() < TABLED - 1:
        return None
    layout = "species:S:1" + "".join(f":{n}:R:{each.shape[1]}" for n, each in columns.items())
    return f"{len(values)}\n{_comment(frame, layout)}\n{_rows(frame.numbers, values)}"


def _comment(frame: Frame, layout: str) -> str:
    info: dict[str, object] = {} if frame.cell is None else {"Lattice": frame.cell.T}
    info["Properties"] = layout
    for name, (mean, error) in frame.estimates.items():
        info |= {} if name == "forces" else {f"{name}_error": error}
        info |= {} if name in ASE_PROPERTIES else {name: mean}
    energy = frame.estimates["energy"].mean
    info |= {"samples": 0, "qmcmd_format_version": EXTXYZ_VERSION, "energy": energy}
    if "stress" in frame.estimates:
        info["stress"] = voigt_6_to_full_3x3_stress(frame.estimates["stress"].mean)
    info |= {"free_energy": energy, "pbc": np.full(3, frame.cell is not None)}
    return key_val_dict_to_str(info)


def _rows(numbers: np.ndarray, values: np.ndarray) -> str:
    """Each symbol, then its values as " %16.8f"."""
    heads, digits = _tables()
    whole, decimals = np.divmod(np.rint(abs(values) * 1e8).astype(np.int64), 10**8)
    row = [("symbol", "S2"), ("values", "S9,S4,S4", (values.shape[1],)), ("end", "S1")]
    text = np.empty(len(values), row)
    text["symbol"], text["end"] = SYMBOLS[numbers], b"\n"
    text["values"]["f0"] = heads[whole + TABLED * np.signbit(values)]
    text["values"]["f1"], text["values"]["f2"] = digits[np.array(np.divmod(decimals, TABLED))]
    return text.tobytes().decode()


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    heads = [f"{sign}{n}.".rjust(9) for sign in ("", "-") for n in range(TABLED)]
    return np.array(heads, "S9"), np.array([f"{n:04d}" for n in range(TABLED)], "S4")
