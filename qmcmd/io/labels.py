"""Labelled frames from files, qmcmd's own and other codes', and an account of what was read."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ase import Atoms

from qmcmd.core.pseudopotentials import name_of
from qmcmd.errors import InputError
from qmcmd.io import electrons
from qmcmd.io.folder import LABELS, RunFolder
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import check_geometry, with_vacuum
from qmcmd.io.hdf5 import Tree
from qmcmd.io.label_values import Entries, Reader
from qmcmd.io.structures import read_structures
from qmcmd.settings import CalculationSettings, Settings

UNSET = CalculationSettings()
SHIPPED = "none", "ccecp"  # pseudopotentials that need no text


class LabelFile(NamedTuple):
    path: Path
    labels: list[Frame]  # one without errors counts as exact
    indices: list[int]  # of each in the file
    account: list[str]  # the keys, units and counts, and what was left out


def read_labels(path: Path) -> list[Frame]:
    return read_label_file(path, Settings()).labels


def read_label_file(path: Path, settings: Settings) -> LabelFile:
    """From a file, DeePMD's folders, or the folder of a run."""
    if path.is_dir() and (RunFolder(path).holds_run or (path / LABELS).exists()):
        path /= LABELS
    beside, given = RunFolder(path.parent), (settings.format, settings.units, settings.elements)
    found = read_structures(path, *given, with_results=True)
    text = beside.pseudopotentials() if beside.holds_run else None
    reader, entries, labels = Reader(found.in_atomic_units), [], {}
    for index, atoms in enumerate(found.frames):
        with _in_frame(path, index):
            check_geometry(atoms)
            entries.append(Entries(atoms))
            # What a model has predicted in one frame is no label in another.
            reader.predictions |= entries[-1].predictions()
    for index, each in enumerate(entries):
        with _in_frame(path, index):
            if estimates := reader.estimates(each):
                known = _electrons(each.atoms, text)
                labels[index] = Frame.of(
                    with_vacuum(each.atoms), estimates=estimates, electrons=known
                )
    account = reader.account() + [f"Warning: {note}" for note in found.notes]
    if not labels:
        raise InputError(" ".join([f"{path} has no energy and no forces.", *account]))
    lengths = "bohr; --units angstrom reads Å and eV" if found.in_atomic_units else "Å"
    head = f"{path}: {len(labels)} of {len(entries)} frames are labelled. Lengths are in {lengths}."
    account = [head, *(f"  {line}" for line in account)]
    return LabelFile(path, list(labels.values()), list(labels), account)


@contextlib.contextmanager
def _in_frame(path: Path, index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, frame {index}: {error}") from None


def with_pseudopotentials(known: Tree | None, text: str) -> Tree:
    """A frame's `electrons`, from a run with this `text` of pseudopotentials, or `none`."""
    name = name_of(text)
    known = {"pseudopotentials": name, **(known or {})}
    return known | ({"text": text} if known["pseudopotentials"] == name not in SHIPPED else {})


def _electrons(atoms: Atoms, text: str | None) -> Tree | None:
    """What is known of the label's Hamiltonian, charge and spin. The `text` is its folder's."""
    known: Tree = {}
    is_own = "qmcmd_format_version" in atoms.info
    # Another code's cell may state the magnetisation that came out, and no state that was chosen.
    if is_own or (electrons.stated(atoms) and not atoms.pbc.any()):
        spin = electrons.given_spin(atoms, UNSET) if electrons.stated(atoms) else None
        known["charge"] = electrons.charge_of(atoms, UNSET)
        known |= {} if spin is None else {"spin": abs(spin) + 1}
    if is_own and "pseudopotentials" in atoms.info:
        known["pseudopotentials"] = str(atoms.info["pseudopotentials"])
    return with_pseudopotentials(known, text) if is_own and text else known or None
