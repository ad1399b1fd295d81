"""`train`: one wave function for all the cells of a file."""

from typing import Any, cast

from ase import Atoms

from qmcmd.core.remote.launcher import launcher
from qmcmd.errors import InputError
from qmcmd.io.atoms import to_system
from qmcmd.io.config import merge
from qmcmd.jobs import flags
from qmcmd.jobs.job import Options, QMCJob
from qmcmd.qmc.engine.transfer import find_partial_start
from qmcmd.qmc.source import QMCSource
from qmcmd.settings import Settings


class Train(QMCJob):
    command = "train"

    def with_defaults(self, given: dict[str, Any]) -> dict[str, Any]:
        return super().with_defaults({"bulk": False} | given)  # it measures nothing

    def settings_of(self, atoms: Atoms) -> Settings:
        """Each frame may have its own twist."""
        return self.settings.model_copy(update=merge({}, {"twist": atoms.info.get("twist")}))

    def check(self) -> None:
        super().check()
        self.check_cell()
        present = [frozenset(atoms.numbers) for atoms in self.structures]
        if frozenset.union(*present) not in present:
            raise InputError("To train one model, some structure must hold all of the elements.")

    def check_start(self) -> None:
        fullest = max(self.structures, key=lambda atoms: len(set(atoms.numbers)))
        find_partial_start(to_system(fullest, self.settings), self.settings)
        launcher(self.settings.ranks)

    def check_flags(self, options: Options) -> None:
        unused = "samples", "force_error", "stress_error", "symmetry", "optimization_steps"
        flags.refuse(options, unused, "`train` measures nothing, and takes its --steps")

    def train(self, steps: int) -> None:
        systems = [to_system(atoms, self.settings_of(atoms)) for atoms in self.structures]
        with self.start():
            cast(QMCSource, self.source).engine.pretrain(systems, steps)
