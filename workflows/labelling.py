"""Training data for force fields."""

from pathlib import Path

from ase import Atoms
from prefect import flow

from qmcmd.errors import CalculationError, InputError
from qmcmd.inputs.atoms import to_system
from qmcmd.jobs.job import prepare
from qmcmd.jobs.run import Run
from qmcmd.storage import hdf5
from qmcmd.storage.folder import FolderBusyError, extxyz
from qmcmd.storage.frame import Frame

from .tasks import Options, finish, job_flow, on_allocation, step_task

LABELS = "labels.extxyz"


@job_flow("label")
def label(
    structure: str, output: str | None = None, config: str | None = None, options: Options = None
) -> str:
    """Every frame of a file, into `labels.extxyz`. A frame that fails is recorded and skipped."""
    job = prepare("label", structure, output, config, on_allocation(options))
    with job.start() as run:
        for atoms in job.structures[len(run.frames) :]:
            state = label_frame(run, atoms, return_state=True)
            error = state.result(raise_on_failure=False)
            if isinstance(error, InputError | CalculationError):
                run.store(Frame.of(atoms, failure=str(error)))
            else:
                state.result()
        labelled = [(index, frame) for index, frame in enumerate(run.frames) if not frame.failure]
        hdf5.write_text(job.folder.path / LABELS, extxyz([_labels(*each) for each in labelled]))
        failed = [index for index, frame in enumerate(run.frames) if frame.failure]
        job.folder.note(summary={"failed": failed})
        run.say(
            f"{len(labelled)} frames labelled in {job.folder.path / LABELS}; {len(failed)} failed."
        )
        return finish(run)


@step_task("label frame")
def label_frame(run: Run, atoms: Atoms) -> None:
    """A calculation that fails gets a second try on new ranks."""
    to_system(atoms, run.settings)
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


def _labels(index: int, frame: Frame) -> Atoms:
    """NequIP reads the calculator's results, and MACE the keys that start with REF_."""
    atoms, results = frame.to_atoms(), frame.results
    atoms.arrays["REF_forces"] = results["forces"]
    atoms.info |= {f"REF_{name}": results[name] for name in ("energy", "stress") if name in results}
    atoms.info["frame"] = index
    return atoms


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
