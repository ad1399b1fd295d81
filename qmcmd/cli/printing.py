"""Results as tables on standard output."""

from collections.abc import Sequence

from ase.symbols import Symbols
from rich.console import Console
from rich.table import Table

from qmcmd.analysis.report import page
from qmcmd.core.estimate import Estimate
from qmcmd.io import size_correction
from qmcmd.io.frame import Frame

FEW_ROWS = 10  # of frames that cost no samples, and so come by the thousand


def print_frame(frame: Frame) -> None:
    found = frame.estimates
    print(f"Energy    {found['energy']} eV")
    if "variance" in found:
        print(f"Variance  {found['variance']} eV², from {frame.samples} samples")
    if "stress" in found:
        stress = " ".join(str(Estimate(*pair)) for pair in zip(*found["stress"], strict=True))
        pulay = f", of which Pulay {found['pulay_pressure']}" if "pulay_pressure" in found else ""
        print(f"Pressure  {found['pressure']} GPa{pulay}")
        print(f"Stress    {stress} eV/Å³ (xx yy zz yz xz xy)")
    if lines := frame.dmc_lines():
        print(f"{'; '.join(lines)}. All else is variational.")
    _print_size_correction(frame, "Included above")
    atoms = enumerate(zip(Symbols(frame.numbers), *found["forces"], strict=True))
    rows = ([f"{n} {symbol}", *map(str, map(Estimate, *force))] for n, (symbol, *force) in atoms)
    _print_table(["Atom", "Force x (eV/Å)", "y", "z"], *rows)


def print_frames(frames: Sequence[Frame]) -> None:
    is_long = len(frames) > 1 and not (frames[-1].failure or frames[-1].samples)
    _print_table(*page.table(frames, FEW_ROWS if is_long else page.MOST_ROWS))
    if frames:
        _print_size_correction(frames[-1], "Included in the last frame")


def _print_size_correction(frame: Frame, where: str) -> None:
    if tree := frame.size_correction:
        print(f"{where}, from {tree['twists']} distinct twists:")
        _print_table(size_correction.COLUMNS, *size_correction.table_rows(tree))


def _print_table(heading: Sequence[str], *rows: Sequence[str]) -> None:
    table = Table(*heading, box=None)
    for row in rows:
        table.add_row(*row)
    Console(width=100).print(table)
