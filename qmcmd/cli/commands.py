"""The commands. Each imports Prefect and Matplotlib only once its input has passed."""

import contextlib
import json
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

import qmcmd
from qmcmd.cli.options import Json, Shared, with_shared_options
from qmcmd.inputs.atoms import describe, summary
from qmcmd.inputs.config import resolve
from qmcmd.jobs.job import Job, prepare, read_input
from qmcmd.jobs.source import QuantumMonteCarlo
from qmcmd.storage.folder import RunFolder

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Structure = Annotated[Path, typer.Argument(help="Any file that ASE reads, or i-PI's xyz.")]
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
@with_shared_options
def inspect(structure: Structure, shared: Shared) -> None:
    """Say what was understood, and compute nothing."""
    frames, systems, warnings = read_input(
        "inspect", structure, resolve(shared.config, shared.options)
    )
    if shared.as_json:
        print(json.dumps(describe(frames[0], systems[0], warnings)))
    else:
        print(summary(frames[0], systems[0]), *(f"Warning: {each}" for each in warnings), sep="\n")


@app.command()
@with_shared_options
def forces(structure: Structure, shared: Shared) -> None:
    """Energy, forces and stress of one structure."""
    job = _prepare("forces", structure, shared)
    from qmcmd.cli.printing import print_frame
    from qmcmd.report import write_report

    with job.start() as run:
        if not run.frames:
            run.optimize(job.atoms)
            run.store(run.measure(job.atoms))
        write_report(job.folder)
    if shared.as_json:
        print(json.dumps(run.frames[0].to_json() | {"output": str(job.folder.path)}))
    else:
        print_frame(run.frames[0])


@app.command()
@with_shared_options
def md(
    structure: Structure,
    shared: Shared,
    steps: Annotated[
        int | None, typer.Option(help="Time steps. A larger number extends a run.")
    ] = None,
    timestep: Annotated[float | None, typer.Option(help="In fs; by default 0.5.")] = None,
    friction: Annotated[
        float | None, typer.Option(help="In 1/fs; 0.2, or 0.02 at a temperature.")
    ] = None,
    temperature: Annotated[float | None, typer.Option(help="In K.")] = None,
) -> None:
    """Damped velocity Verlet; Langevin dynamics when a temperature is given."""
    section = {
        "steps": steps,
        "timestep": timestep,
        "friction": friction,
        "temperature": temperature,
    }
    _run_flow("md", structure, shared.with_options(md=section))


@app.command()
@with_shared_options
def relax(
    structure: Structure,
    shared: Shared,
    pressure: Annotated[float | None, typer.Option(help="In GPa.")] = None,
    steps: Annotated[int | None, typer.Option(help="Most moves; by default 60.")] = None,
) -> None:
    """Relax the positions, and the cell too when a pressure is given."""
    _run_flow("relax", structure, shared.with_options(relax={"pressure": pressure, "steps": steps}))


@app.command()
@with_shared_options
def eos(
    structure: Structure,
    shared: Shared,
    scales: Annotated[
        list[float] | None, typer.Option(help="Factors on lengths: 0.99 1 1.01.")
    ] = None,
) -> None:
    """Energy and pressure against volume."""
    _run_flow("eos", structure, shared.with_options(eos={"scales": scales or None}))


@app.command()
@with_shared_options
def label(structures: Structure, shared: Shared) -> None:
    """Label every frame of a file, as training data for force fields."""
    _run_flow("label", structures, shared)


@app.command()
@with_shared_options
def train(
    structures: Structure,
    shared: Shared,
    steps: Annotated[int, typer.Option(min=1, help="A larger number continues a training.")] = 1000,
) -> None:
    """Train one wave function on every periodic frame of a file, for use with --wavefunction."""
    job = _prepare("train", structures, shared)
    with job.start() as run:
        assert isinstance(run.source, QuantumMonteCarlo)
        run.source.engine.pretrain(read_input("train", structures, job.settings)[1], steps)
    output = str(job.folder.path)
    print(
        json.dumps({"output": output}) if shared.as_json else f"Use it with --wavefunction {output}"
    )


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
    from qmcmd.report import write_report

    path = str(write_report(RunFolder(run_dir)))
    print(json.dumps({"report": path}) if as_json else path)


def _prepare(command: str, structure: Path, shared: Shared) -> Job:
    job = prepare(command, structure, shared.output, shared.config, shared.options)
    job.folder.check_free()
    return job


def _run_flow(command: str, structure: Path, shared: Shared) -> None:
    job = _prepare(command, structure, shared)
    if "PREFECT_API_URL" not in os.environ:
        print("Starting Prefect ...", file=sys.stderr)
    # The command has its own progress lines and error messages.
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "CRITICAL")
    with contextlib.redirect_stdout(sys.stderr):
        flow = getattr(import_module("qmcmd.workflows"), command)
        config = shared.config and str(shared.config)
        flow(str(structure), str(job.folder.path), config, shared.options)
    frames = job.folder.frames()
    if command == "md":
        frames = frames[: (job.settings.md.steps or 0) + 1]
    if shared.as_json:
        record: dict[str, Any] = {"frames": [frame.to_json() for frame in frames]}
        record |= job.folder.record().get("summary", {}) | {"output": str(job.folder.path)}
        print(json.dumps(record))
    else:
        import_module("qmcmd.cli.printing").print_frames(frames)
