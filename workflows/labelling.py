"""Training data for force fields."""

from pathlib import Path
from typing import cast

from ase import Atoms
from prefect import flow

from qmcmd.errors import CalculationError, InputError
from qmcmd.io.atoms import checked_system
from qmcmd.io.folder import LABELS, FolderBusyError
from qmcmd.io.frame import Frame
from qmcmd.jobs.job import prepare
from qmcmd.jobs.run import Run
from qmcmd.jobs.source import QuantumMonteCarlo

from .tasks import Options, finish, job_flow, on_allocation, step_task


@job_flow("label")
def label(
    structure: str, output: str | None = None, config: str | None = None, options: Options = None
) -> str:
    """Every frame of a file, into `labels.extxyz`. A frame that fails is recorded and skipped."""
    job = prepare("label", structure, output, config, on_allocation(options))
    with job.start() as run:
        while left := job.structures[len(run.frames) :]:
            label_all(run, left[: frames_at_once(run)])
        job.folder.write_labels(run.frames, job.structures)
        failed = [index for index, frame in enumerate(run.frames) if frame.failure]
        job.folder.note(summary={"failed": failed})
        count = len(run.frames) - len(failed)
        run.say(f"{count} frames labelled in {job.folder.path / LABELS}; {len(failed)} failed.")
        return finish(run)


def frames_at_once(run: Run) -> int:
    return run.source.engine.frames_at_once() if isinstance(run.source, QuantumMonteCarlo) else 1


def label_all(run: Run, structures: list[Atoms]) -> None:
    """Side by side. If that fails, then one by one, which finds the frame that is at fault."""
    if len(structures) == 1 or not label_side_by_side(run, structures):
        for atoms in structures:
            label_or_record(run, atoms)


@step_task("label frames side by side")
def label_side_by_side(run: Run, structures: list[Atoms]) -> bool:
    try:
        for atoms in structures:
            checked_system(atoms, run.settings)
        frames = cast(QuantumMonteCarlo, run.source).side_by_side(structures, run.settings)
    except (InputError, CalculationError):
        run.restart()
        return False
    run.store(*frames)
    return True


def label_or_record(run: Run, atoms: Atoms) -> None:
    """Store the label, or why there is none."""
    state = label_frame(run, atoms, return_state=True)
    error = state.result(raise_on_failure=False)
    if isinstance(error, InputError | CalculationError):
        run.store(Frame.of(atoms, failure=str(error)))
    else:
        state.result()


@step_task("label frame")
def label_frame(run: Run, atoms: Atoms) -> None:
    """A calculation that fails gets a second try on new ranks."""
    checked_system(atoms, run.settings)
    for last_try in (False, True):
        try:
            run.optimize(atoms)
            frame = run.measure(atoms)
            break
        except (InputError, CalculationError):
            run.restart()
            if last_try:
                raise
    run.store(frame)


@flow(name="qmcmd-label-folder", persist_result=False)
def label_folder(
    inbox: str, output: str, config: str | None = None, options: Options = None
) -> list[str]:
    """Label each file of `inbox` that is new, into a folder of its name under `output`."""
    done, problems = [], []
    for path in sorted(Path(inbox).iterdir()):
        folder = Path(output) / path.name
        if path.is_file() and not path.name.startswith(".") and not (folder / LABELS).exists():
            try:
                prepare("label", path, folder, config, options)
                done.append(label(str(path), str(folder), config, options))
            except FolderBusyError:
                continue
            except InputError as error:
                problems.append(str(error))
    if problems:
        raise InputError(" ".join(problems))
    return done
