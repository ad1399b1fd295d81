"""The Prefect flows, installed as `qmcmd.workflows`.

Each takes the path of a structure, and optionally an `output` folder, a `config` file and a
dictionary of `options` over it. It returns the run's folder. Progress lives in that folder, not in
Prefect, so a retry or a later run with the same arguments continues where the last one ended.
"""

from qmcmd.jobs.orchestrator import prepare_environment

prepare_environment()  # before Prefect is first imported

from .checking import check  # noqa: E402
from .dynamics import md  # noqa: E402
from .labelling import label, label_folder  # noqa: E402
from .learning import learn  # noqa: E402
from .relaxation import relax  # noqa: E402
from .volumes import eos  # noqa: E402

__all__ = ["check", "eos", "label", "label_folder", "learn", "md", "relax"]
