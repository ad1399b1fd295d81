"""A learned potential as the force field of LAMMPS, through `fix external`."""

import functools
import os
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers

from qmcmd.core.allocator import keep_freed_memory
from qmcmd.dynamics.source import CHECK_EVERY, WINDOW
from qmcmd.errors import CalculationError, ExtrapolationError, InputError
from qmcmd.io.geometry import is_condensed, with_vacuum
from qmcmd.potential import domain
from qmcmd.potential.halo import Halo
from qmcmd.potential.model import STOP_UNCERTAINTY, WARNING_UNCERTAINTY
from qmcmd.potential.source import load_potential

__all__ = ["attach"]

FIX = "qmcmd"
# Each style's unit of energy in eV, and of time in fs. Lengths are in Å.
STYLES = {"metal": (1.0, 1000.0), "real": (units.kcal / units.mol, 1.0)}
VIRIAL_ORDER = [0, 1, 2, 5, 4, 3]


def attach(lmp: Any, potential: str | Path, elements: str | Sequence[str]) -> None:
    """Make a learned potential the force field of a `lammps.lammps` object. Call it on every rank.

    It gives forces, and energy and virial of the whole and of each atom. If the atoms leave the
    training domain, the run ends and the command that began it raises an error.

    Args:
        lmp: with a box, and `units metal` or `units real`.
        potential: `hydrogen`, the folder of a `learn` or `fit` run, or a potential's file.
        elements: the element of each atom type, in order, such as `["H", "He"]`.
    """
    field = _ForceField(lmp, potential, elements.split() if isinstance(elements, str) else elements)
    lmp.command(f"pair_style zero {field.potential.basis.cutoff}")
    lmp.command("pair_coeff * *")
    lmp.command(f"fix {FIX} all external pf/callback 1 1")
    lmp.command(f"fix_modify {FIX} energy yes virial yes")
    lmp.set_fix_external_callback(FIX, field)
    for name in "command", "commands_list", "commands_string", "file":
        setattr(lmp, name, field.raising(getattr(lmp, name)))


class _ForceField:
    def __init__(self, lmp: Any, potential: str | Path, elements: Sequence[str]) -> None:
        if not lmp.extract_setting("box_exist") or lmp.extract_setting("dimension") != 3:
            raise InputError("Create a box of three dimensions before you attach a potential.")
        if (style := lmp.extract_global("units")) not in STYLES:
            raise InputError(f"The potential needs `units metal` or `units real`, not `{style}`.")
        numbers = [atomic_numbers.get("H" if name == "D" else name, 0) for name in elements]
        if len(numbers) != (types := lmp.extract_setting("ntypes")) or not all(numbers):
            raise InputError(f"Name an element for each of the {types} atom types, not {elements}.")
        self._world = None
        if lmp.extract_setting("world_size") > 1:
            if (world := lmp.get_mpi_comm()) is None:
                raise InputError("Several ranks need mpi4py on the MPI library that LAMMPS uses.")
            self._world = world
            os.environ.setdefault("PJRT_NPROC", "1")
        self.potential = load_potential(potential)
        self.potential.check_elements(numbers)
        keep_freed_memory()
        self._lmp, self._numbers, self._halo = lmp, np.array([0, *numbers]), Halo(self._world)
        self._energy, self._time = STYLES[style]
        self._calls, self._has_warned = 0, False
        self._states: list[np.ndarray] = []
        self._windows, self._window_start = 0, 0
        self._error: BaseException | None = None

    def raising(self, command: Callable[..., Any]) -> Callable[..., Any]:
        """LAMMPS would only print a callback's exception, and go on with no forces."""

        @functools.wraps(command)
        def call(*arguments: Any, **keywords: Any) -> Any:
            self._calls = 0  # so that each run is checked at its start
            try:
                return command(*arguments, **keywords)
            finally:
                if error := self._error:
                    self._error = None
                    self._lmp.command("timer timeout off")
                    raise error

        return call

    def __call__(self, _: Any, step: int, count: int, tags: Any, positions: Any, out: Any) -> None:
        if self._error:
            return
        try:
            self._compute(step, count, positions, out)
        except BaseException as error:
            if self._world and not isinstance(error, ExtrapolationError | CalculationError):
                traceback.print_exc()  # the other ranks would wait for this one
                self._world.Abort(1)
            self._error = error
            self._lmp.force_timeout()

    def _gathered(self, own: np.ndarray) -> list[np.ndarray]:
        return self._world.allgather(own) if self._world else [own]

    def _compute(self, step: int, count: int, positions: np.ndarray, out: np.ndarray) -> None:
        lmp, types = self._lmp, np.zeros(0, int)
        if count:
            types = lmp.numpy.extract_atom("type")[:count]
        parts = self._gathered(np.column_stack([positions if count else np.zeros((0, 3)), types]))
        atoms, starts = self._atoms(np.vstack(parts)), np.cumsum([0, *map(len, parts)])
        if not np.isfinite([*atoms.cell.array.flat, atoms.positions.sum()]).all():
            raise CalculationError(f"At step {step}, a position or the box is not finite.")
        rank = self._world.rank if self._world else 0
        around = self._halo.neighbourhood(with_vacuum(atoms), starts, rank, self.potential.basis)
        energies, forces, by_strain = self.potential.by_atom(around)
        virials = np.ascontiguousarray(-by_strain[:, VIRIAL_ORDER] / self._energy)
        own = np.r_[energies.sum() / self._energy, virials.sum(0), forces.sum()]
        totals = np.sum(self._gathered(own), axis=0)
        if not np.isfinite(totals).all():
            raise CalculationError(f"At step {step}, a force is not finite. Do two atoms overlap?")
        lmp.fix_external_set_energy_global(FIX, totals[0])
        lmp.fix_external_set_virial_global(FIX, totals[1:7].tolist())
        if count:
            out[:] = forces / self._energy
            lmp.numpy.fix_external_set_energy_peratom(FIX, energies / self._energy)
            lmp.numpy.fix_external_set_virial_peratom(FIX, virials)
        if self._calls % CHECK_EVERY == 0:
            uncertainty = self.potential.force_uncertainty(around, forces)
            found = np.vstack(self._gathered(np.column_stack([forces, uncertainty])))
            self._judge(step, atoms, found[:, :3], found[:, 3].max(initial=0))
        self._calls += 1

    def _atoms(self, table: np.ndarray) -> Atoms:
        lowest, highest, xy, yz, xz, periodic, _ = self._lmp.extract_box()
        cell = np.diag(np.subtract(highest, lowest)) + np.array(
            [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]
        )
        return Atoms(self._numbers[table[:, 3].astype(int)], table[:, :3], cell=cell, pbc=periodic)

    def _judge(self, step: int, atoms: Atoms, forces: np.ndarray, uncertainty: float) -> None:
        """All ranks come to the same verdict."""
        known, reasons = self.potential.domain, []
        if uncertainty > WARNING_UNCERTAINTY:
            reasons.append(f"a force is uncertain by {uncertainty:.0%}")
        if reasons and uncertainty < STOP_UNCERTAINTY:
            if not self._has_warned:
                warnings.warn(domain.OUTSIDE.format(reasons[0]), stacklevel=1)
            reasons, self._has_warned = [], True
        # With vacuum or walls, as in a shock, the box says nothing of the density.
        if atoms.pbc.all() and not known.holds_density(atoms) and is_condensed(atoms):
            reasons.append(known.density_departure(domain.density(atoms)))
        reasons = reasons or self._lasting_departures(step, atoms, forces)
        if reasons:
            text = domain.OUTSIDE.format("; ".join(reasons))
            raise ExtrapolationError(f"Stopped at step {step}. {text} `qmcmd learn` extends it.")

    def _lasting_departures(self, step: int, atoms: Atoms, forces: np.ndarray) -> list[str]:
        """Of the mean state over each WINDOW but the first, as in `md`."""
        if not atoms.pbc.all():
            return []
        self._window_start = self._window_start if self._states else step
        self._states.append(domain.frame_state(atoms, forces))
        if abs(step - self._window_start) * self._lmp.extract_global("dt") * self._time < WINDOW:
            return []
        mean, self._states, self._windows = domain.mean_state(self._states), [], self._windows + 1
        if self._windows == 1 or not is_condensed(atoms):
            return []
        return self.potential.domain.departures(atoms, mean, is_one_frame=False)
