"""Forces from a learned potential."""

import functools
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from qmcmd.core.progress import Report, method_text
from qmcmd.core.ranks import Ranks
from qmcmd.core.remote.driver import Remote
from qmcmd.dynamics.freedom import DegreesOfFreedom
from qmcmd.dynamics.source import REMEDY, Evaluation, ForceSource, Task
from qmcmd.errors import InputError
from qmcmd.io.folder import POTENTIAL
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import with_vacuum
from qmcmd.potential.domain import (
    OUTSIDE,
    at_temperature,
    configurational_temperature,
    density,
    frame_state,
    mean_state,
)
from qmcmd.settings import CalculationSettings, DynamicsSettings

if TYPE_CHECKING:
    from qmcmd.potential.model import Potential

SHIPPED = {"hydrogen": "hydrogen_potential.h5"}


def locate(name: str) -> Path:
    """From the name of a shipped potential, a run's folder, or a file."""
    if name in SHIPPED:
        return Path(str(resources.files("qmcmd") / "models" / SHIPPED[name]))
    path = Path(name)
    if not (found := path / POTENTIAL if path.is_dir() else path).is_file():
        raise InputError(
            f"There is no potential at {found}. Give the folder of a `learn` or `fit` run, its "
            f"{POTENTIAL}, or `hydrogen`."
        )
    return found


def load_potential(name: object) -> "Potential":
    from qmcmd.potential.model import Potential  # which imports JAX

    return name if isinstance(name, Potential) else Potential.read(locate(str(name)))


class PotentialSource(ForceSource):
    """With several `ranks`, those share out the beads of a time step."""

    is_noisy, block = False, 20_000

    def __init__(self, potential: "Potential", name: str = "", ranks: int = 1) -> None:
        self.potential, self.devices = potential, ("potential",) * ranks
        self._remote: Remote | None = None
        self._method = {"potential": name, "model": potential.description}
        # `check` needs the provenance, by when the potential's file may have moved.
        self.record = {"method": self._method, "provenance": potential.provenance._asdict()}

    @staticmethod
    def defaults(structures: Sequence[Atoms], settings: CalculationSettings) -> dict[str, Any]:
        return {"relax": {"steps": 2000}}

    def check(self, atoms: Atoms, settings: CalculationSettings) -> None:
        self.potential.check(atoms)
        self.potential.provenance.check_structure(atoms, settings)

    def uses(self, atoms: Atoms) -> set[str]:
        """It cannot change a charge or a spin, but it refuses others than its labels have."""
        states = self.potential.provenance.states
        if atoms.get_chemical_formula() in states:
            return {"charge", "spin"}
        return {"charge"} if states and not any(each.charge for each in states.values()) else set()

    def describe(self, atoms: Atoms, settings: CalculationSettings, has_units: bool) -> list[str]:
        return [*super().describe(atoms, settings, has_units), method_text(self._method)]

    def open(self, folder: Path | None, stored: int, report: Report, task: Task) -> int:
        if (ranks := len(self.devices)) > 1:
            self._remote = Remote(f"{__name__}.BeadShare", ranks, report, self._method["potential"])
        return stored

    def close(self) -> None:
        if self._remote:
            self._remote.close()

    def evaluate(
        self, structures: Sequence[Atoms], settings: CalculationSettings, is_moving: bool = False
    ) -> list[Evaluation]:
        if not (self._remote and is_moving):
            return [self._evaluation(atoms, is_moving) for atoms in structures]
        positions = np.array([atoms.positions for atoms in structures])
        found = zip(structures, self._remote.predict(structures[0], positions), strict=True)
        return [self._assessable(atoms, None, results, True) for atoms, results in found]

    def _evaluation(self, atoms: Atoms, is_moving: bool) -> Evaluation:
        if not np.isfinite(atoms.positions).all():
            self.potential.check(atoms)
        if (padded := with_vacuum(atoms)) is not atoms:
            return self._of_a_slab(self._evaluation(padded, is_moving), atoms.cell.volume, padded)
        around = self.potential.neighbourhood(atoms)
        results = self.potential.predict(atoms, around, is_moving)
        return self._assessable(atoms, around, results, is_moving)

    def _assessable(
        self, atoms: Atoms, around: Any, results: dict[str, Any], is_moving: bool
    ) -> Evaluation:
        assess = functools.partial(self.potential.assess, atoms, around, results, is_moving)
        return Evaluation(results | {"free_energy": results["energy"]}, None, assess)

    @staticmethod
    def _of_a_slab(found: Evaluation, volume: float, padded: Atoms) -> Evaluation:
        """With ASE's stress, which is over the volume of the cell as it is given."""
        if stress := volume and {"stress": found.results["stress"] * padded.get_volume() / volume}:
            return found._replace(results=found.results | stress)
        return found._replace(results={n: v for n, v in found.results.items() if n != "stress"})

    def departure(self, frames: Sequence[Frame], start: Atoms, md: DynamicsSettings) -> str | None:
        domain, last = self.potential.domain, frames[-1].bare_atoms()
        if md.is_damped:  # a minimum is meant to be colder than any label
            text = f"{OUTSIDE.format(domain.density_departure(density(last)))} {REMEDY}"
            return None if domain.holds_density(last) else text
        atoms, freedom, states = start.copy(), DegreesOfFreedom(start, bool(md.temperature)), []
        for frame in frames:
            (bead := frame.bead()).load_into(atoms)
            if bead is frame:
                kelvin = freedom.temperature(frame.positions, frame.momenta)
            else:  # a bead spreads as a classical atom would at a higher temperature
                kelvin = configurational_temperature(atoms, self.potential.forces)
            states.append(at_temperature(frame_state(atoms, bead.results["forces"]), kelvin))
        if not (reasons := domain.departures(atoms, mean_state(states), is_one_frame=False)):
            return None
        flags = f"--temperature {md.temperature:g}" if md.temperature else "--temperature T"
        flags += "" if md.pressure is None else f" --pressure {md.pressure:g}"
        flags += " --flexible-cell" * md.flexible_cell + f" --beads {md.beads}" * (md.beads > 1)
        return (
            f"{OUTSIDE.format('; '.join(reasons))} Its frames are stored. To learn this state, run "
            f"`qmcmd learn STRUCTURE {flags} --potential POTENTIAL --minutes N`."
        )

    def committee(self) -> list[ForceSource]:
        return list(map(PotentialSource, self.potential.members()))


class BeadShare:
    """A rank's part of a batch."""

    def __init__(self, name: str, ranks: Ranks, report: Report) -> None:
        self._potential, self._ranks = load_potential(name), ranks

    def predict(self, atoms: Atoms, positions: np.ndarray) -> list[dict[str, Any]]:
        found = []
        for atoms.positions in np.array_split(positions, self._ranks.size)[self._ranks.rank]:
            found.append(self._potential.predict(atoms, single=True))
        return [results for part in self._ranks.gather(found) for results in part]
