"""Tables and the paper's figures, from a comparison of estimators."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

from qmcmd.analysis.report.figures import MARKS, canvas
from qmcmd.core import units
from qmcmd.core.estimate import Estimate
from qmcmd.core.statistics import correlated_mean
from qmcmd.estimators import structure
from qmcmd.io.frame import Frame

OBSERVABLES = {
    "hellmann_feynman_forces": ("Hellmann-Feynman force", "eV/Å", units.FORCE),
    "pulay_forces": ("Pulay force", "eV/Å", units.FORCE),
    "forces": ("Total force", "eV/Å", units.FORCE),
    "pulay_pressure": ("Pulay pressure", "GPa", units.PRESSURE),
    "pressure": ("Total pressure", "GPa", units.PRESSURE),
    "stress": ("Stress", "GPa", units.PRESSURE),
}
HISTOGRAMS = "pulay_pressure", "hellmann_feynman_forces", "pulay_forces"


def to_json(comparison: dict[str, Any]) -> dict[str, Any]:
    """In eV, Å and GPa. `reduction` is the first row's variance over this row's."""
    tables: dict[str, Any] = {}
    for observable, rows in comparison["tables"].items():
        factor, first = OBSERVABLES[observable][2], next(iter(rows.values()))
        tables[observable] = {
            name: {
                "mean": row["estimate"].mean * factor,
                "error": row["estimate"].error * factor,
                "variance": row["variance"].mean * factor**2,
                "variance_error": row["variance"].error * factor**2,
                "reduction": first["variance"].mean / (row["variance"].mean + 1e-300),
                "autocorrelation": row["autocorrelation"],
                "seconds_per_sample": row["seconds"],
                "variance_x_time": row["variance"].mean * factor**2 * row["seconds"],
            }
            for name, row in rows.items()
        }
    scan = comparison["scan"]
    extrapolated = scan["extrapolated"].scaled(OBSERVABLES[scan["observable"]][2])
    return {
        "format_version": 1,
        "samples": comparison["samples"],
        "epsilon_bohr": scan["chosen"],
        "extrapolated": {
            "observable": scan["observable"],
            "order": scan["order"],
            **extrapolated._asdict(),
        },
        "estimators": tables,
    }


def tables(record: dict[str, Any]) -> Iterator[Table]:
    for observable, rows in record["estimators"].items():
        title, unit, _ = OBSERVABLES[observable]
        table = Table(
            "Estimator", "Mean", "Variance", "Reduction", "Variance x s", title=f"{title}, {unit}"
        )
        for name, row in rows.items():
            table.add_row(
                name,
                str(Estimate(row["mean"], row["error"])),
                f"{row['variance']:.3g} ± {row['variance_error']:.1g}",
                f"{row['reduction']:.3g}",
                f"{row['variance_x_time']:.3g}",
            )
        yield table


def figures(comparison: dict[str, Any]) -> Iterator[tuple[str, Figure]]:
    """File names and figures."""
    for observable in HISTOGRAMS:
        if observable in comparison["tables"]:
            yield observable, _histogram(observable, comparison["tables"][observable])
    yield "epsilon_scan", _scan(comparison["scan"])
    found = comparison["structure"]
    yield "pair_correlation", _profiles(found["radii"] * units.LENGTH, found["profiles"])


def thermal_figure(frames: Sequence[Frame], temperature: float) -> Figure:
    """The nuclei's g(r) from the forces of a trajectory; the temperature is in eV."""
    cell = frames[0].cell
    edges = np.linspace(0, 4.0 if cell is None else structure.largest_radius(cell), 41)
    positions = np.array([frame.positions for frame in frames])
    forces = np.array([frame.estimates["forces"].mean for frame in frames])
    profile = structure.thermal_pair_correlation(positions, forces, temperature, edges, cell)
    return _profiles(
        structure.centres(edges), {"nuclei": [correlated_mean(form) for form in profile]}
    )


def _histogram(observable: str, rows: dict[str, Any]) -> Figure:
    """Equal bins on an axis that is linear near zero and logarithmic in the tails."""
    title, unit, factor = OBSERVABLES[observable]
    figure, axes = canvas(f"{title}, per sample ({unit})", "samples")
    shown = list(rows.items())[:4]
    width = factor * min(np.std(row["values"]) for _, row in shown) + 1e-12
    extent = np.arcsinh(factor * max(np.abs(row["values"]).max() for _, row in shown) / width) + 0.1
    bins = width * np.sinh(np.linspace(-extent, extent, 121))
    for name, row in shown:
        reduction = shown[0][1]["variance"].mean / (row["variance"].mean + 1e-300)
        axes.hist(row["values"] * factor, bins, histtype="step", label=f"{name} ({reduction:.3g}x)")
    axes.set_xscale("asinh", linear_width=width)
    decades = 10.0 ** np.arange(np.ceil(np.log10(2 * width)), np.log10(bins[-1]))
    axes.set_xticks([*-decades, 0, *decades])  # smaller ones would print over the zero
    axes.set_yscale("log")
    axes.tick_params(axis="x", labelsize=8)
    figure.legend(loc="outside upper center", ncols=2, fontsize=8, frameon=False)
    return figure


def _scan(scan: dict[str, Any]) -> Figure:
    title, unit, factor = OBSERVABLES[scan["observable"]]
    figure, axes = canvas("epsilon of the one-point cutoff (bohr)", f"{title} ({unit})")
    axes.errorbar(
        scan["epsilons"], *np.transpose(scan["estimates"]) * factor, label="mean", **MARKS
    )
    axes.errorbar([0], *scan["extrapolated"].scaled(factor), label="extrapolated", **MARKS)
    axes.axvline(scan["chosen"], color="gray", linestyle="--", label="chosen")
    twin = axes.twinx()
    twin.set_ylabel(f"variance ({unit})²", color="C2")
    twin.errorbar(
        scan["epsilons"], *np.transpose(scan["variances"]) * factor**2, color="C2", **MARKS
    )
    figure.legend(loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    return figure


def _profiles(radii: np.ndarray, profiles: dict[str, list[Estimate]]) -> Figure:
    figure, axes = canvas("r (Å)", "g(r); for a molecule, a density")
    for index, (name, (binned, (mean, error))) in enumerate(profiles.items()):
        colour = f"C{index}"
        axes.errorbar(radii, *binned, fmt=".", color=colour, linewidth=0.6, label=f"{name}, binned")
        axes.plot(radii, mean, color=colour, label=f"{name}, by parts")
        axes.fill_between(radii, mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
    axes.legend(fontsize=7)
    return figure
