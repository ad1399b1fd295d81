"""One self-contained HTML page about a run, finished or not."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomli_w
from ase.symbols import Symbols
from matplotlib.figure import Figure

from qmcmd.analysis import averages, correction, geometry
from qmcmd.analysis.report import viewer
from qmcmd.analysis.report.figures import fit_figures, fit_lines, liquid_figures, run_figures
from qmcmd.dynamics.freedom import DegreesOfFreedom
from qmcmd.io import hdf5, size_correction
from qmcmd.io.folder import POTENTIAL, RunFolder
from qmcmd.io.frame import Frame

COLUMNS = "Frame", "Energy (eV)", "RMS force (eV/Å)", "Pressure (GPa)", "Variance (eV²)", "Samples"
OPTIONAL = "pressure", "variance"
MOST_ROWS = 200


def write_report(folder: RunFolder, frames: Sequence[Frame] | None = None) -> Path:
    record, frames = folder.record(), frames or folder.frames()
    freedom, summary = None, record.get("summary", {})
    if record["command"] == "md":
        start, dynamics = folder.structure(), folder.settings().md
        freedom = DegreesOfFreedom(start, dynamics.temperature is not None)
        is_current = (summary.get("averages") or {}).get("last_frame") == len(frames) - 1
        if not (is_current or summary.get("stopped")):
            summary = averages.summarise(frames, dynamics, start)
    figures = [*liquid_figures(summary), *run_figures(frames, record, freedom)]
    if (folder.path / POTENTIAL).exists() and "held_out" in summary:
        validation = hdf5.read(folder.path / POTENTIAL, "potential")["validation"]
        figures[:0] = fit_figures(validation)
    last = next((each.size_correction for each in reversed(frames) if not each.failure), None)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    page = environment.get_template("page.html").render(
        name=folder.path.resolve().name,
        record=record,
        frames=len(frames),
        formula=Symbols(frames[0].numbers).get_chemical_formula() if frames else "",
        diagnostics=diagnostics(frames, record),
        results=result_lines(folder, summary),
        is_noisy=not frames or bool(frames[-1].failure or frames[-1].samples),
        figures=[(title, _data_address(figure)) for title, figure in figures],
        viewer=viewer.parts(frames),
        table=table(frames),
        size_columns=size_correction.COLUMNS,
        size_rows=size_correction.table_rows(last) if last else [],
        settings=tomli_w.dumps(record["settings"]),
    )
    hdf5.write_text(folder.path / "report.html", page)
    return folder.path / "report.html"


def result_lines(folder: RunFolder, summary: dict[str, Any]) -> list[str]:
    found = summary.get("averages")
    # Damped dynamics is meant to drift, and has no averages until it rests.
    is_descending = found and folder.settings().md.is_damped and found["energy"] is None
    lines = averages.lines(None if is_descending else found) + geometry.lines(summary)
    lines += [summary["stopped"]] if summary.get("stopped") else []
    return lines + correction.lines(correction.read(folder)) + fit_lines(summary)


def markdown_summary(frames: Sequence[Frame]) -> str:
    """Numbers only, so that no user's text is rendered as markup."""
    heading, *rows = table(frames)
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def diagnostics(frames: Sequence[Frame], record: dict[str, Any]) -> list[str]:
    """What a reader should know before using the numbers, in plain words."""
    notes, summary = [], record.get("summary", {})
    if not frames:
        return [] if record["command"] == "fit" else ["No frame has been finished yet."]
    for index, frame in enumerate(frames):
        notes += [f"Frame {index} failed: {frame.failure}"] if frame.failure else []
        notes += [f"Frame {index}: {warning}" for warning in frame.warnings]
        del notes[:-20]
    notes = notes or ["The checks for drift, heavy tails and divergence found nothing."]
    if not frames[-1].failure:
        mean, error = frames[-1].estimates["forces"]
        if np.mean(mean**2) < 2 * np.mean(error**2):
            notes.append(
                "The last forces are mostly noise: they are zero as far as this run can tell."
            )
    if "converged" in summary:
        largest = np.max(summary["positions_error"] or 0)
        notes.append(
            f"The relaxation converged, with positions known to {largest:.2g} Å."
            if summary["converged"]
            else "The relaxation has not converged. A larger --steps continues it."
        )
    if "noise_share" in summary:
        notes.append(
            f"The noise of the forces causes {summary['noise_share']:.1%} of the friction."
        )
    return [*notes, summary["advice"]] if summary.get("advice") else notes


def table(frames: Sequence[Frame], most: int = MOST_ROWS) -> list[list[str]]:
    """The heading and the last rows, without the columns that would be empty."""

    def row(index: int, frame: Frame) -> list[str]:
        if frame.failure:
            return [str(index), "failed", "", "", "", ""]
        found = frame.estimates
        values = found["energy"], frame.rms_force, *(found.get(n, "") for n in OPTIONAL)
        return [str(value) for value in (index, *values, frame.samples or "")]

    rows = [row(index, frames[index]) for index in range(len(frames))[-most:]]
    kept = [column for column in zip(COLUMNS, *rows, strict=True) if any(column[1:])]
    return [list(each) for each in zip(*kept, strict=True)] or [[]]


def _data_address(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
