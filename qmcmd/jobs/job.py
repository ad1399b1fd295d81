"""What the commands share. Input is read and checked before anything is started or written."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from ase import Atoms

from qmcmd.dynamics.source import ForceSource, Task
from qmcmd.errors import ExtrapolationError, InputError
from qmcmd.io.config import given_settings, merge, resolve
from qmcmd.io.geometry import VACUUM, check_geometry, with_vacuum
from qmcmd.io.structures import Structures, read_structures
from qmcmd.jobs import continuation, flags
from qmcmd.jobs.run import Run, directly
from qmcmd.potential.source import PotentialSource, load_potential
from qmcmd.qmc.source import QMCSource
from qmcmd.settings import Settings

Options = Mapping[str, Any] | None


def source_for(settings: Settings, *ranks: Any) -> ForceSource:
    """The one place that chooses between QMC, on any given ranks, and a potential."""
    if settings.potential is None:
        return QMCSource(settings, *ranks)
    sharers = min(settings.ranks, settings.md.beads)
    return PotentialSource(load_potential(settings.potential), settings.potential, sharers)


def read_frames(path: Path, settings: Settings, takes_all: bool) -> Structures:
    found = read_structures(path, settings.format, settings.units, settings.elements)
    if len(found.frames) == 1 or takes_all:
        return found
    warning = f"{path.name} holds {len(found.frames)} frames; the last one is used."
    return found._replace(frames=found.frames[-1:], notes=[*found.notes, warning])


class Job:
    """Making one raises InputError for anything that would stop it later."""

    command: ClassVar[str]
    takes_all_frames = False
    skips_bad_frames = False
    takes_dmc = False
    own_settings: tuple[str, ...] = ()  # of QMC, which it uses with any source

    def __init__(
        self,
        structure: str | Path,
        output: str | Path | None = None,
        config: str | Path | None = None,
        options: Options = None,
    ) -> None:
        path, given = Path(structure), given_settings(config, options)
        if not self.takes_dmc and given.pop("dmc", False):
            flags.refuse(
                options, ["dmc"], f"`{self.command}` needs forces, which DMC does not give"
            )
        found = read_frames(path, resolve(options=given), self.takes_all_frames)
        self.structures, self._has_units, self.warnings, _ = found
        self._has_cells = all(atoms.pbc.all() for atoms in self.structures)
        self.folder, self.settings = continuation.place(
            self.command, path, self.structures, given, output, self.with_defaults
        )
        self.source, errors, valid = self.source_for(self.settings), [], []
        if not self.source.is_noisy and any(a.pbc.any() and not a.pbc.all() for a in found.frames):
            check_geometry(self.structures[0])
            self.structures = list(map(with_vacuum, self.structures))
            self.warnings.append(
                f"{path.name} is a slab or a wire: it gets {VACUUM:g} Å of vacuum."
            )
        for atoms in self.structures:
            try:
                self.source.check(atoms, self.settings_of(atoms))
                valid.append(atoms)
            except InputError as error:
                errors.append(error)
        if errors and not (self.skips_bad_frames and valid):
            raise InputError(f"{path}: {errors[0]}")
        self.check()
        if not self.folder.holds_run:  # the command that began a run continues it
            self.check_flags(options)
        self._first, self.digest = valid[0], continuation.digest(self.structures, self.settings)
        self.folder.check(self.command, self.digest)
        self.check_start()

    @property
    def atoms(self) -> Atoms:
        return self.structures[0].copy()

    def source_for(self, settings: Settings) -> ForceSource:
        return source_for(settings)

    def settings_of(self, atoms: Atoms) -> Settings:
        return self.settings

    def with_defaults(self, given: dict[str, Any]) -> dict[str, Any]:
        """Those that depend on the command and on its structures. A new run stores the outcome."""
        settings = resolve(options=given)
        return merge(self.source_for(settings).defaults(self.structures, settings), given)

    def check(self) -> None:
        """The command's own checks."""

    def check_start(self) -> None:
        self.source.check_start(self._first, self.settings, self.folder.path)

    def check_flags(self, options: Options) -> None:
        unused = flags.OF_QMC - self.source.uses(self.structures[0]) - set(self.own_settings)
        if not self.source.is_noisy:
            flags.refuse(options, unused, "the forces come from a potential, and not from QMC")
        if not any(atoms.pbc.any() for atoms in self.structures):
            flags.refuse(options, ["stress_error", "symmetry"], "a molecule has no periodic cell")

    def check_cell(self) -> None:
        if not self._has_cells:
            raise InputError(
                f"This `{self.command}` job needs a periodic cell, in all three directions."
            )

    def method(self) -> dict[str, str]:
        """What the command adds to the source's."""
        return {}

    def compute(self, run: Run) -> None:
        raise NotImplementedError

    def start(self, task: Task = directly) -> Run:
        """Lock the folder, say what was understood, and open the source."""
        self.folder.open(self.command, self.digest, self.settings, self.structures)
        head, *notes = self.source.describe(self._first, self.settings, self._has_units)
        head = head if len(self.structures) == 1 else f"{len(self.structures)} structures"
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        greeting = "\n".join([f"Output: {self.folder.path}", head, *warnings, *notes])
        return Run(self.settings, self.folder, self.source, greeting, task, self.method())

    def run(self, task: Task = directly) -> None:
        from qmcmd.analysis.report import write_report  # Matplotlib is slow to import

        with self.start(task) as run:
            try:
                self.compute(run)
            except ExtrapolationError:
                write_report(self.folder, run.frames)
                raise
            run.say(f"Report: {write_report(self.folder, run.frames)}")


class QMCJob(Job):
    """A command whose work is QMC itself, on every frame of its file."""

    takes_all_frames = True

    def source_for(self, settings: Settings) -> ForceSource:
        return QMCSource(settings)

    def check(self) -> None:
        if self.settings.potential is not None:
            raise InputError(f"`{self.command}` computes with QMC, so it takes no --potential.")
