"""Forces from variational Monte Carlo. It imports no JAX, which only the ranks need."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from qmcmd.core import lattice, nwchem, units
from qmcmd.core.progress import Report
from qmcmd.core.pseudopotentials import ccecp, name_of
from qmcmd.core.ranks import Ranks
from qmcmd.core.remote.launcher import launcher
from qmcmd.core.system import System
from qmcmd.core.units import FACTORS
from qmcmd.dynamics.source import Evaluation, ForceSource, Task
from qmcmd.io import atoms as structure
from qmcmd.io import checkpoint, hdf5, inspection
from qmcmd.io.atoms import HEAVIEST_BY_DEFAULT, is_bulk, to_system
from qmcmd.io.electrons import stated
from qmcmd.io.folder import PSEUDOPOTENTIALS
from qmcmd.io.frame import Frame, with_errors
from qmcmd.io.geometry import is_condensed
from qmcmd.io.ground_state import ground_spin
from qmcmd.io.hdf5 import Tree
from qmcmd.io.size_correction import PARTS
from qmcmd.qmc.engine.remote import RemoteEngine
from qmcmd.qmc.engine.transfer import find_start
from qmcmd.qmc.finite_size.two_body import likely_error
from qmcmd.qmc.observables.measurement import Measurement, Projection, SizeCorrection
from qmcmd.settings import CalculationSettings, VMCSettings


class QMCSource(ForceSource):
    """With `ranks`, the engine lives in this process as one of them; else it starts its own."""

    engine: Any = None

    def __init__(self, settings: VMCSettings, ranks: Ranks | None = None) -> None:
        self._settings, self._ranks = settings, ranks
        self._pseudopotentials: str | None = None

    @staticmethod
    def defaults(structures: Sequence[Atoms], settings: CalculationSettings) -> dict[str, Any]:
        """One Hamiltonian for all, or their energies could not be compared."""
        numbers = np.concatenate([atoms.numbers for atoms in structures])
        choices = {is_bulk(atoms, settings) for atoms in structures}
        found: dict[str, Any] = {"pseudopotentials": structure.default_pseudopotentials(numbers)}
        return found | ({"bulk": choices.pop()} if len(choices) == 1 else {})

    def check(self, atoms: Atoms, settings: CalculationSettings) -> None:
        structure.checked_system(atoms, settings)

    def check_start(self, atoms: Atoms, settings: CalculationSettings, folder: Path) -> None:
        if not checkpoint.exists(folder):
            find_start(to_system(atoms, settings), self._settings)
        launcher(self._settings.ranks)

    def describe(self, atoms: Atoms, settings: CalculationSettings, has_units: bool) -> list[str]:
        system = to_system(atoms, settings)
        warnings = [] if has_units else inspection.unit_warnings(atoms, system)
        lines = [inspection.summary(atoms, system), *notes(atoms, system, settings)]
        return lines + [f"Warning: {each}" for each in warnings]

    def open(self, folder: Path | None, stored: int, report: Report, task: Task) -> int:
        self._folder, self._task = folder, task
        if self._ranks is None:
            self.engine = RemoteEngine(self._settings, folder, report)
        else:
            from qmcmd.qmc.engine.engine import Engine

            self.engine = Engine(self._settings, folder, self._ranks, report)
        self.devices = self.engine.devices()
        return self.engine.restore() if stored or (folder and checkpoint.exists(folder)) else 0

    def batch_size(self) -> int:
        return int(self.engine.frames_at_once())

    def evaluate(
        self, structures: Sequence[Atoms], settings: CalculationSettings, is_moving: bool = False
    ) -> list[Evaluation]:
        """Several go side by side, on a group of ranks each."""
        cases = [(self._system(atoms, settings), is_bulk(atoms, settings)) for atoms in structures]
        force, stress, engine = settings.force_error, settings.stress_error, self.engine
        wanted = force and force / units.FORCE, stress and stress / units.PRESSURE
        if len(cases) > 1:
            results = (engine.beads if is_moving else engine.side_by_side)(cases, *wanted)
        else:
            self._task("optimise wave function", lambda: engine.optimize(*cases[0]))
            found = self._task("measure forces and pressure", lambda: engine.measure(*wanted))
            results = [(found, engine.history())]
        frames = []
        for atoms, (system, _), (found, history) in zip(structures, cases, results, strict=True):
            used = (self._pseudopotentials or "ccecp") if system.has_pseudopotentials else "none"
            frames.append(to_frame(atoms, system, found, history, name_of(used)))
        self.record = {"method": frames[-1].method}
        return list(map(Evaluation.of, frames))

    def _system(self, atoms: Atoms, settings: CalculationSettings) -> System:
        """A file of pseudopotentials is read once, and the folder keeps the first that are used."""
        text = self._pseudopotentials or structure.read_pseudopotentials(settings)
        system, self._pseudopotentials = to_system(atoms, settings, text), text
        path = self._folder and self._folder / PSEUDOPOTENTIALS
        leads = self._ranks is None or self._ranks.rank == 0
        if system.has_pseudopotentials and path and leads and not path.exists():
            hdf5.write_text(path, ccecp() if text is None or text == "ccecp" else text)
        return system

    def save(self, frames: int) -> None:
        self.engine.save(frames)

    def close(self) -> None:
        if self.engine is not None:
            self.engine.close()


def to_frame(
    atoms: Atoms, system: System, result: Measurement, history: Tree, pseudopotentials: str
) -> Frame:
    spin = abs(system.spins[0] - system.spins[1]) + 1
    is_plain = spin <= 2 and ground_spin(atoms.numbers, system.charge) == spin - 1
    is_worth_saying = system.charge or stated(atoms) or atoms.has("initial_charges")
    electrons: Tree = {"pseudopotentials": pseudopotentials}
    if is_worth_saying or not is_plain:
        electrons |= {"charge": system.charge, "spin": spin}
    warnings, parts = result.warnings, result.size_correction
    if rollbacks := history["rollbacks"]:
        warnings += (f"The optimisation diverged or met a NaN; rollbacks: {rollbacks}.",)
    return Frame.of(
        atoms,
        estimates={
            name: estimate.scaled(factor)
            for name, factor in FACTORS.items()
            if (estimate := getattr(result, name)) is not None
        },
        force_covariance=result.force_covariance * units.FORCE**2,
        samples=result.samples,
        optimization={
            "energies": history["energies"] * units.ENERGY,
            "variances": history["variances"] * units.ENERGY**2,
        },
        observables=with_errors(result.observables) or None,
        size_correction=None if parts is None else _size_correction(parts),
        projection=result.projection and _projection(result.projection),
        warnings=warnings,
        electrons=electrons,
        method=history["method"],
    )


def _projection(found: Projection) -> Tree:
    """Times stay in 1 / Ha, as they are always quoted."""
    curves = {"by_time": found.by_time, "by_timestep": found.by_timestep}
    in_ev = with_errors({name: each.scaled(units.ENERGY) for name, each in curves.items()})
    return {"times": found.times, "timesteps": found.timesteps, **in_ev}


def _size_correction(correction: SizeCorrection) -> Tree:
    tree: Tree = {part: {} for part in PARTS}
    for part, estimates in correction.parts.items():
        for name, estimate in estimates.items():
            tree[part][name], tree[part][f"{name}_error"] = estimate.scaled(FACTORS[name])
    curves = correction.structure_factor
    return tree | {
        "remaining": {name: size * FACTORS[name] for name, size in correction.remaining.items()},
        "twists": correction.twists,
        "structure_factor": curves | {name: curves[name] / units.LENGTH for name in ("k", "fit_k")},
    }


def notes(atoms: Atoms, system: System, settings: CalculationSettings) -> list[str]:
    """What a run says once, before it computes."""
    if is_bulk(atoms, settings):
        lines = ["These are bulk values, with size corrections; --no-bulk gives the cell's own."]
    else:
        lines = _size_note(system, settings) if is_condensed(atoms) else []
    if (text := structure.read_pseudopotentials(settings)) not in (None, "ccecp", "none"):
        lines += nwchem.remarks(str(text), system.numbers)
    if not system.has_pseudopotentials and max(system.numbers) > HEAVIEST_BY_DEFAULT:
        lines.append(
            "Warning: With all electrons, elements past lithium converge slowly and have very "
            "noisy forces. Use --pseudopotentials ccecp."
        )
    return lines


def _size_note(system: System, settings: CalculationSettings) -> list[str]:
    """One line, for a solid or a liquid whose values are those of its cell."""
    grid = settings.grid
    twists = None if grid == "auto" else lattice.monkhorst_pack(grid) + system.twist
    energy, pressure = likely_error(system, twists)
    sizes = energy * units.ENERGY / len(system.numbers), pressure * units.PRESSURE
    return [
        "These are the values of this cell. The bulk's are likely to differ by about {:g} eV per "
        "atom and {:g} GPa; --bulk corrects for that.".format(*(float(f"{x:.1g}") for x in sizes))
    ]
