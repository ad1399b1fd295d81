"""The figures of a run's report."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import volume
from qmcmd.dynamics.freedom import DegreesOfFreedom
from qmcmd.io.frame import Frame

MOST_POINTS, MOST_PATH_POINTS = 400, 20_000
MARKS: dict[str, Any] = {"fmt": "o-", "markersize": 3.5, "capsize": 2, "linewidth": 1}
FIT_UNITS = {"forces": "eV/Å", "energy": "eV per atom", "pressure": "GPa"}


def canvas(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    """Without pyplot, which needs a display and keeps global state."""
    figure = Figure(figsize=(5.2, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(useOffset=False)
    return figure, axes


def run_figures(
    every_frame: Sequence[Frame], record: dict[str, Any], freedom: DegreesOfFreedom | None
) -> Iterator[tuple[str, Figure]]:
    """Titles and figures for the frames that did not fail."""
    indices = np.array([index for index, frame in enumerate(every_frame) if not frame.failure])
    indices = indices[:: -1 - len(indices) // MOST_POINTS][::-1]
    frames = [every_frame[index] for index in indices]
    if not frames:
        return
    command, summary = record["command"], record.get("summary", {})
    x, xlabel = indices, "frame"
    if command == "md":
        section = record["settings"]["md"]
        x, xlabel = indices * section["timestep"] * section.get("every", 1), "time (fs)"
    elif command == "eos":
        x, xlabel = np.abs(np.linalg.det([frame.cell for frame in frames])), "volume (Å³)"  # type: ignore[arg-type]

    def series(ylabel: str, values: list[Any], label: str | None = None) -> tuple[Figure, Axes]:
        figure, axes = canvas(xlabel, ylabel)
        axes.errorbar(x, *np.transpose(values), label=label, **MARKS)
        if xlabel == "frame":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return figure, axes

    figure, axes = series("energy (eV)", [frame.estimates["energy"] for frame in frames], "VMC")
    if all("dmc_energy" in frame.estimates for frame in frames):
        projected = np.transpose([frame.estimates["dmc_energy"] for frame in frames])
        axes.errorbar(x, *projected, label="DMC", **MARKS)
        axes.legend()
    yield "Energy", figure

    figure, axes = series("rms component (eV/Å)", [frame.rms_force for frame in frames], "force")
    noise = [np.sqrt(np.mean(frame.errors["forces"] ** 2)) for frame in frames]
    label = "uncertainty" if frames[0].force_covariance is None else "noise alone"
    axes.plot(x, noise, "s--", color="gray", markersize=3, label=label)
    axes.set_ylim(bottom=0)
    axes.legend()
    yield "Forces", figure

    if any(frame.cell is not None for frame in frames):
        pressures = [frame.estimates.get("pressure", (np.nan, np.nan)) for frame in frames]
        figure, axes = series("pressure (GPa)", pressures, "direct")
        if len(summary.get("fitted_pressure", ())) == len(x):
            fit = summary["fitted_pressure"], summary["fitted_pressure_error"]
            axes.errorbar(x, *fit, label="-dE/dV", **MARKS)
            axes.legend()
        yield "Pressure", figure
    volumes = [volume(frame.cell) for frame in frames if frame.cell is not None]
    if command in ("md", "relax") and volumes and np.ptp(volumes) > 1e-9 * volumes[0]:
        figure, axes = canvas(xlabel, "volume (Å³)")
        axes.plot(x, volumes, "o-", markersize=3.5, linewidth=1)
        yield "Volume", figure
    if command == "md" and record["settings"]["md"].get("flexible_cell"):
        figure, axes = canvas(xlabel, "length (Å)")
        axes.plot(x, [frame.bare_atoms().cell.lengths() for frame in frames], label=list("abc"))
        axes.legend()
        yield "Cell", figure
    if frames[-1].bead_offsets is not None:
        figure, axes = canvas(xlabel, "radius of gyration (Å)")
        axes.plot(x, [np.sqrt(3 * np.mean(np.square(f.bead_offsets))) for f in frames])  # type: ignore[arg-type]
        yield "Spread of the beads", figure
    if freedom is not None:
        figure, axes = canvas(xlabel, "kinetic temperature (K)")
        temperatures = [freedom.temperature(frame.positions, frame.momenta) for frame in frames]
        axes.plot(x, temperatures, "o-", markersize=3.5, linewidth=1)
        if target := record["settings"]["md"].get("temperature"):
            axes.axhline(target, color="gray", linestyle="--")
        yield "Temperature", figure
    if command in ("md", "relax"):
        yield "Paths of the atoms", _paths(frames)
    if correction := frames[-1].size_correction:
        yield "Structure factor, last frame", _structure_factor(correction["structure_factor"])
    if projection := frames[-1].projection:
        yield from _projection(projection)
    yield from _optimization(frames)


def _projection(curves: dict[str, np.ndarray]) -> Iterator[tuple[str, Figure]]:
    for name, title in ("time", "projection time"), ("timestep", "time step"):
        figure, axes = canvas(f"{title} (1/Ha)", "DMC less VMC energy (eV)")
        axes.errorbar(curves[f"{name}s"], curves[f"by_{name}"], curves[f"by_{name}_error"], **MARKS)
        yield f"DMC against the {title}, last frame", figure


def _structure_factor(curves: dict[str, np.ndarray]) -> Figure:
    figure, axes = canvas("k (1/Å)", "fluctuating S(k)")
    axes.plot(np.r_[0, curves["fit_k"]], np.r_[0, curves["fit"]], color="C1", label="fit")
    measured = curves["k"], curves["value"], curves["value_error"]
    axes.errorbar(*measured, fmt="o", markersize=3, linewidth=1, label="measured")
    axes.set(xlim=0, ylim=0)
    axes.legend()
    return figure


def _paths(frames: list[Frame]) -> Figure:
    positions = np.array([frame.positions for frame in frames])
    positions = positions[:, : MOST_PATH_POINTS // len(frames)]
    first, second = sorted(np.argsort(-np.ptp(positions, axis=(0, 1)), kind="stable")[:2])
    figure, axes = canvas(f"{'xyz'[first]} (Å)", f"{'xyz'[second]} (Å)")
    axes.plot(positions[..., first], positions[..., second], color="C0", linewidth=1)
    axes.plot(*positions[0, :, [first, second]], "o", color="gray", fillstyle="none", label="start")
    axes.plot(*positions[-1, :, [first, second]], "o", color="C1", markersize=4, label="end")
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside right upper")
    return figure


def _optimization(frames: list[Frame]) -> Iterator[tuple[str, Figure]]:
    ends = np.cumsum([frame.optimization_steps for frame in frames])
    if not ends[-1]:
        return
    for title, name, unit in (("energy", "energies", "eV"), ("variance", "variances", "eV²")):
        figure, axes = canvas("optimisation step, over all frames", f"{title} of a batch ({unit})")
        axes.plot(np.concatenate([frame.optimization[name] for frame in frames]), linewidth=0.8)
        for end in ends[:-1] if len(ends) < 50 else ():
            axes.axvline(end, color="lightgray", linewidth=0.6, zorder=0)
        if title == "variance":
            axes.set_yscale("log")
        yield f"Optimisation: {title}", figure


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
    model = [f"Model: {summary['model']}"] if "model" in summary else []
    return [*model, heading + ending, *errors]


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
    if curve := summary.get("structure_factor"):
        figure, axes = canvas("k (1/Å)", "S(k) of the nuclei")
        axes.errorbar(curve["k"], curve["value"], curve["value_error"], label="mean", **MARKS)
        axes.plot(curve["k"], curve["largest"], ".", color="C1", label="brightest wave")
        axes.set_yscale("log")
        axes.legend()
        yield "Structure factor", figure
    if curve := summary.get("mean_square_displacement"):
        figure, axes = canvas("time (fs)", "mean square displacement (Å²)")
        axes.errorbar(curve["time"], curve["value"], curve["value_error"], **MARKS)
        yield "Diffusion", figure
