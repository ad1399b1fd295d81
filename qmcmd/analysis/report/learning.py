"""What the report says of a potential, and of a long trajectory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qmcmd.analysis.report.figures import MARKS, canvas
from qmcmd.core.estimate import Estimate

FIT_UNITS = {"forces": "eV/Å", "energy": "eV per atom", "pressure": "GPa"}


def fit_lines(summary: dict[str, Any]) -> list[str]:
    if "held_out" not in summary:
        return []
    found, heading = summary["held_out"], f"Fitted to {summary['labels']} labelled frames"
    errors = [
        f"  {name} {Estimate(found[name], found[f'{name}_error'])} {unit}"
        for name, unit in FIT_UNITS.items()
        if name in found
    ]
    ending = ". Errors on a frame that is left out, without its noise:" if errors else "."
    return [heading + ending, *errors]


def fit_figures(validation: dict[str, Any]) -> Iterator[tuple[str, Figure]]:
    for name, (labels, predicted, errors) in validation.get("parity", {}).items():
        figure, axes = canvas(f"label ({FIT_UNITS[name]})", "potential, fitted without the frame")
        bars = None if name == "forces" else errors
        axes.errorbar(labels, predicted, xerr=bars, fmt="o", markersize=2, linewidth=0.7)
        axes.axline((labels[0], labels[0]), slope=1, color="gray", linewidth=0.7)
        axes.set_title(f"rms noise of the labels: {np.mean(errors**2) ** 0.5:.2g}", size="small")
        yield f"Parity: {name}", figure
    if len(curve := validation.get("curve", ())):
        figure, axes = canvas("frames fitted", "force error on the others (eV/Å)")
        axes.errorbar(*np.transpose(curve), **MARKS)
        axes.set(xscale="log", ylim=0)
        yield "Learning curve", figure


def liquid_figures(summary: dict[str, Any]) -> Iterator[tuple[str, Figure]]:
    for name, curves in summary.get("pair_correlation", {}).items():
        figure, axes = canvas("r (Å)", "g(r)")
        for form in (form for form in ("binned", "by_parts") if form in curves):
            label, errors = form.replace("_", " "), curves[f"{form}_error"]
            axes.errorbar(curves["r"], curves[form], errors, label=label, linewidth=1)
        axes.legend()
        yield f"Pair correlation, {name}", figure
    if curve := summary.get("mean_square_displacement"):
        figure, axes = canvas("time (fs)", "mean square displacement (Å²)")
        axes.errorbar(curve["time"], curve["value"], curve["value_error"], **MARKS)
        yield "Diffusion", figure
