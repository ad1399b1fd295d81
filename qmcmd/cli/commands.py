"""The commands. Each imports Prefect and Matplotlib only once its input has passed."""

import contextlib
import json
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated, TypeVar

import typer

import qmcmd
from qmcmd.analysis import correction
from qmcmd.cli.options import Json, Shared, with_options
from qmcmd.core.remote.launcher import is_beside_allocation, launcher
from qmcmd.errors import InputError
from qmcmd.io.atoms import is_bulk
from qmcmd.io.config import resolve
from qmcmd.io.folder import RunFolder
from qmcmd.io.frame import Frame
from qmcmd.io.inspection import describe, summary
from qmcmd.jobs.check import plan
from qmcmd.jobs.eos import EquationOfState
from qmcmd.jobs.job import Job
from qmcmd.jobs.label import Label
from qmcmd.jobs.learn import Learn
from qmcmd.jobs.md import Dynamics
from qmcmd.jobs.relax import Relax
from qmcmd.jobs.single_point import Forces, inspected
from qmcmd.jobs.train import Train
from qmcmd.qmc.source import notes

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Structure = Annotated[Path, typer.Argument(help="Any file that ASE reads, or i-PI's xyz.")]
STEPPING = {"md.timestep": float, "md.pressure": float, "md.flexible_cell": bool, "md.beads": int}
THERMOSTAT = {"md.temperature": float, "md.friction": float}
LIMITS = {"learn.minutes": float, "learn.target_error": float}
DMC = {"dmc": bool}
AnyJob = TypeVar("AnyJob", bound=Job)
RunDirectory = Annotated[Path, typer.Argument(help="The folder of a run.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"qmcmd {qmcmd.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, typer.Option("--version", callback=_show_version)] = False,
) -> None:
    """Molecular dynamics on neural variational Monte Carlo. The same command resumes a run."""


@app.command()
@with_options()
def inspect(structure: Structure, shared: Shared) -> None:
    """Say what was understood, and compute nothing."""
    if shared.output:
        raise InputError("--output cannot apply: `inspect` writes nothing. Leave that out.")
    settings = resolve(shared.config, shared.options)
    if settings.potential:
        return _inspect_for_a_potential(structure, shared)
    atoms, system, warnings = inspected(structure, settings)
    if shared.as_json:
        print(json.dumps(describe(atoms, system, warnings) | {"bulk": is_bulk(atoms, settings)}))
    else:
        lines = [*notes(atoms, system, settings), *(f"Warning: {each}" for each in warnings)]
        print(summary(atoms, system), *lines, sep="\n")


@app.command()
@with_options(DMC)
def forces(structure: Structure, shared: Shared) -> None:
    """Energy, forces and stress of one structure."""
    (job := _prepare(Forces, structure, shared)).run()
    frame = job.folder.frames()[0]
    if shared.as_json:
        print(json.dumps(frame.to_json() | {"output": str(job.folder.path)}))
    else:
        import_module("qmcmd.cli.printing").print_frame(frame)


@app.command()
@with_options({"md.steps": int, **STEPPING, **THERMOSTAT, "md.every": int})
def md(structure: Structure, shared: Shared) -> None:
    """Damped velocity Verlet; with a thermostat when a temperature is given."""
    _run_flow(Dynamics, structure, shared)


@app.command()
@with_options({"relax.pressure": float, "relax.steps": int})
def relax(structure: Structure, shared: Shared) -> None:
    """Relax the positions, and the cell too when a pressure is given."""
    _run_flow(Relax, structure, shared)


@app.command()
@with_options({"eos.scales": list[float], **DMC})
def eos(structure: Structure, shared: Shared) -> None:
    """Energy and pressure against volume."""
    _run_flow(EquationOfState, structure, shared)


@app.command()
@with_options(DMC)
def label(structures: Structure, shared: Shared) -> None:
    """Label every frame of a file, as training data for force fields."""
    _run_flow(Label, structures, shared)


@app.command()
@with_options()
def train(
    structures: Structure,
    shared: Shared,
    steps: Annotated[int, typer.Option(min=1, help="A larger number continues a training.")] = 1000,
) -> None:
    """Train one wave function on every periodic frame of a file, for use with --wavefunction."""
    (job := _prepare(Train, structures, shared)).train(steps)
    output = str(job.folder.path)
    hint = f"Use it with --wavefunction {output}"
    print(json.dumps({"output": output}) if shared.as_json else hint)


@app.command()
@with_options({"learn.temperatures": list[float], **LIMITS, **STEPPING})
def learn(structures: Structure, shared: Shared) -> None:
    """Learn a potential: explore, label with QMC and fit, in turns. --potential is the start."""
    _run_flow(Learn, structures, shared)


@app.command()
@with_options({"fit.cutoff": float, "fit.terms": int, "fit.minutes": float})
def fit(
    labels: Annotated[list[Path], typer.Argument(help="Files of labels, or folders of them.")],
    shared: Shared,
) -> None:
    """Fit a potential to labels that exist. --potential is the start."""
    _enter_allocation()
    from qmcmd.jobs.fit import fit_files

    folder = fit_files(labels, shared.output, shared.config, shared.options)
    import_module("qmcmd.analysis.report").write_report(folder)
    _print_results(folder, None, shared.as_json)


@app.command()
@with_options(DMC)
def check(
    run_dir: RunDirectory,
    shared: Shared,
    frames: Annotated[int, typer.Option(help="How many to label.")] = 8,
) -> None:
    """Label frames of a potential's trajectory with QMC, and correct its averages."""
    folder = RunFolder(run_dir)
    plan(folder, frames, shared.config, shared.options)
    _call_flow("check", run_dir, shared.output, shared, frames)
    record = correction.read(folder)
    print(json.dumps(record) if shared.as_json else "\n".join(correction.lines(record)))


@app.command()
def analyze(
    run_dir: RunDirectory,
    samples: Annotated[int, typer.Option(min=1)] = 32_768,
    ranks: Annotated[int, typer.Option(min=1)] = 1,
    as_json: Json = False,
) -> None:
    """Compare the estimators, and measure structure, on a run's last wave function."""
    from qmcmd.cli.analyze import analyze_run

    analyze_run(RunFolder(run_dir), samples, ranks, as_json)


@app.command()
def report(run_dir: RunDirectory, as_json: Json = False) -> None:
    """Write report.html, for a finished or a running job."""
    from qmcmd.analysis.report import write_report

    path = str(write_report(RunFolder(run_dir)))
    print(json.dumps({"report": path}) if as_json else path)


@app.command()
def doctor(
    ranks: Annotated[int, typer.Option(min=1, max=4096, help="As many as a run will have.")] = 1,
    folder: Annotated[Path, typer.Option(help="Where runs will be written.")] = Path(),
    as_json: Json = False,
) -> None:
    """Check the launcher, devices, folder and arithmetic. On a cluster, run it inside a job."""
    import_module("qmcmd.cli.doctor").doctor(ranks, folder, as_json)


def _inspect_for_a_potential(structure: Path, shared: Shared) -> None:
    job = Forces(structure, None, shared.config, shared.options)
    if shared.as_json:
        print(json.dumps(describe(job.atoms, None, job.warnings)))
    else:
        lines = job.source.describe(job.atoms, job.settings, True)
        print(*lines, *(f"Warning: {each}" for each in job.warnings), sep="\n")


def _prepare(kind: type[AnyJob], structure: Path, shared: Shared) -> AnyJob:
    job = kind(structure, shared.output, shared.config, shared.options)
    job.folder.check_free()
    if kind is Learn or (not job.source.is_noisy and len(job.source.devices) == 1):
        _enter_allocation()
    return job


def _enter_allocation() -> None:
    """For work that this process does itself. Under `salloc` it is on the login node."""
    if is_beside_allocation():
        words = [*launcher(1), sys.executable, "-m", "qmcmd", *sys.argv[1:]]
        os.execvp(words[0], words)


def _run_flow(kind: type[Job], structure: Path, shared: Shared) -> None:
    job = _prepare(kind, structure, shared)
    _call_flow(job.command, structure, job.folder.path, shared)
    frames, section = job.folder.frames(), job.settings.md
    if kind is Dynamics:
        frames = frames[: (section.steps or 0) // section.every + 1]
    _print_results(job.folder, frames, shared.as_json)


def _call_flow(command: str, source: Path, output: Path | None, shared: Shared, *more: int) -> None:
    # The command has its own progress lines and error messages.
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "CRITICAL")
    with contextlib.redirect_stdout(sys.stderr):
        flow = getattr(import_module("qmcmd.workflows"), command)
        paths = (path and str(path) for path in (source, output, shared.config))
        flow(*paths, shared.options, *more)


def _print_results(folder: RunFolder, frames: Sequence[Frame] | None, as_json: bool) -> None:
    summary = folder.record().get("summary", {})
    if as_json:
        rest = json.dumps(summary | {"output": str(folder.path)})
        if frames is not None:  # one by one, since a long run's need not fit in memory
            print('{"frames": [', end="")
            for index, frame in enumerate(frames):
                print(", " * bool(index), json.dumps(frame.to_json()), sep="", end="")
            rest = f"], {rest[1:]}"
        print(rest)
        return
    if frames is not None:
        import_module("qmcmd.cli.printing").print_frames(frames)
    for line in import_module("qmcmd.analysis.report.page").result_lines(folder, summary):
        print(line)
    if "held_out" in summary:
        print(f"Use it with --potential {folder.path}")
