"""`eos`: energy and direct pressure at each volume, beside -dE/dV of a fit to the energies."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.units import GPa

from qmcmd.core.estimate import Estimate
from qmcmd.errors import InputError
from qmcmd.io.config import merge, resolve
from qmcmd.jobs.job import Job
from qmcmd.jobs.run import Run


class EquationOfState(Job):
    command, takes_dmc = "eos", True

    def _cells(self, scales: tuple[float, ...]) -> list[Atoms]:
        cells = [self.atoms for _ in scales]
        for atoms, scale in zip(cells, scales, strict=True):
            atoms.set_cell(atoms.cell * scale, scale_atoms=True, apply_constraint=False)
        return cells

    def with_defaults(self, given: dict[str, Any]) -> dict[str, Any]:
        """Bulk values only if all volumes allow them."""
        settings = resolve(options=given)
        cells = self._cells(settings.eos.scales or (1,))
        return merge({"bulk": False} | self.source_for(settings).defaults(cells, settings), given)

    def check(self) -> None:
        self.check_cell()
        if len(set(self.settings.eos.scales)) < 2:
            raise InputError("An equation of state needs at least two different --scales.")
        for atoms in self._cells(self.settings.eos.scales):
            self.source.check(atoms, self.settings)

    def compute(self, run: Run) -> None:
        cells = self._cells(self.settings.eos.scales)
        run.planned = len(cells)
        for atoms in cells[len(run.frames) :]:
            run.store(run.within_domain(*run.measure(atoms)))
        volumes = np.array([atoms.get_volume() for atoms in cells])
        energies = Estimate(*np.transpose([frame.estimates["energy"] for frame in run.frames]))
        fitted = fitted_pressure(volumes, energies).scaled(1 / GPa)
        mean, error = (each.tolist() for each in fitted)
        fit = {"fitted_pressure": mean, "fitted_pressure_error": error}
        self.folder.note(summary={"volumes": volumes.tolist()} | fit)
        for volume, frame, *found in zip(volumes, run.frames, *fitted, strict=True):
            direct = frame.estimates["pressure"]
            run.say(f"{volume:.4f} Å³: direct {direct} GPa, fitted {Estimate(*found)} GPa")


def fitted_pressure(volumes: np.ndarray, energies: Estimate) -> Estimate:
    """-dE/dV at each volume, in the inputs' units, from a polynomial in V^(-1/3).

    The kinetic and Coulomb energies are its second and first powers, so a low degree suffices: two,
    or three with five volumes or more.
    """
    distinct = len(np.unique(volumes.round(9)))
    powers = np.arange(min(distinct, 3 if distinct < 5 else 4))
    inverse_length = (volumes / volumes.mean()) ** (-1 / 3)
    x = (inverse_length - 1)[:, None]
    solution = np.linalg.pinv(x**powers / energies.error[:, None])
    d_basis = powers * x ** np.maximum(powers - 1, 0) * (inverse_length / (3 * volumes))[:, None]
    response = d_basis @ solution
    centred = (energies.mean - energies.mean.mean()) / energies.error
    return Estimate(response @ centred, np.linalg.norm(response, axis=1))
