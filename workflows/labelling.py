"""Training data for force fields."""

from pathlib import Path

from qmcmd.errors import InputError
from qmcmd.io.folder import LABELS, FolderBusyError
from qmcmd.jobs.label import Label

from .tasks import Options, execute, flow, job_flow, on_allocation


@job_flow("label")
def label(
    structure: str, output: str | None = None, config: str | None = None, options: Options = None
) -> str:
    """Every frame of a file, into `labels.extxyz`. A frame that fails is recorded and skipped."""
    return execute(Label(structure, output, config, on_allocation(options)))


@flow("label-folder")
def label_folder(
    inbox: str, output: str, config: str | None = None, options: Options = None
) -> list[str]:
    """Label each file of `inbox` that is new, into a folder of its name under `output`."""
    done, problems = [], []
    for path in sorted(Path(inbox).iterdir()):
        folder = Path(output) / path.name
        if path.is_file() and not path.name.startswith(".") and not (folder / LABELS).exists():
            try:
                Label(path, folder, config, options)
                done.append(label(str(path), str(folder), config, options))
            except FolderBusyError:
                continue
            except InputError as error:
                problems.append(str(error))
    if problems:
        raise InputError(" ".join(problems))
    return done
