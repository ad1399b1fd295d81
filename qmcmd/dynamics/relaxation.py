"""Relaxation of positions, and of the cell at a pressure, on noisy forces."""

from typing import Any

import numpy as np
import scipy.stats
from ase import Atoms, units
from ase.filters import FrechetCellFilter
from ase.optimize.optimize import Dynamics
from ase.stress import voigt_6_to_full_3x3_stress

from qmcmd.dynamics import quadratic
from qmcmd.dynamics.freedom import free_directions
from qmcmd.errors import InputError

LONGEST_MOVE = 0.1  # Å
FINAL_POINTS = 3  # whose mean force must be zero within its error
SIGNAL_TO_NOISE = 6  # asked of the forces while they are large
COARSEST = 8  # times the final error


class NoisyRelaxation(Dynamics):
    """Newton steps on a model fitted to all forces so far; minimises enthalpy at a `pressure`.

    It stops when the mean of the last three forces, each known to `force_error`, passes a
    chi-squared test for zero. A `QMCCalculator` is asked for few samples until then. Any other
    calculator's noise is read from its `errors`, or taken to be `force_error`.

    Args:
        force_error: the final error of a force component, in eV/Å.
        pressure: in GPa; None keeps the cell.

    Attributes:
        position_errors: (M, 3) in Å, the uncertainty of the current geometry as a minimum.
        cell_errors: (3, 3) in Å, or None at a fixed cell.
    """

    def __init__(
        self, atoms: Atoms, force_error: float = 0.02, pressure: float | None = None, **options: Any
    ) -> None:
        if not force_error > 0:
            raise InputError("The force error must be positive.")
        if pressure is not None and not atoms.pbc.all():
            raise InputError("A pressure needs a periodic cell.")
        super().__init__(atoms, **options)
        self.force_error, self.pressure = force_error, pressure
        # This length per unit strain makes the cell about as stiff as a bond.
        self._cell_length = 1.2 * np.sqrt(len(atoms))
        self._coordinates: Any = atoms
        if pressure is not None:
            self._coordinates = FrechetCellFilter(
                atoms, scalar_pressure=pressure * units.GPa, exp_cell_factor=self._cell_length
            )
        self._history: list[np.ndarray] = []  # positions, forces and errors, flattened
        self._precise = 0  # points in a row that were taken at the final error
        self._newton_step = np.zeros((len(self._coordinates), 3))
        self.wanted_error = COARSEST * force_error
        self.converged = False
        self.position_errors = np.full((len(atoms), 3), np.inf)
        self.cell_errors: np.ndarray | None = None

    def run(self, steps: int = 100) -> bool:
        """Whether it converged within `steps` moves."""
        return list(self.irun(steps))[-1]

    def irun(self, steps: int = 100) -> Any:
        calculator = self.atoms.calc
        # A QMCCalculator, recognised without importing it.
        adjustable = hasattr(calculator, "force_covariance") and hasattr(calculator, "close")
        before = calculator.parameters.get("force_error") if adjustable else None
        self.max_steps = self.nsteps + steps
        try:
            while not self._history or not (self.converged or self.nsteps >= self.max_steps):
                if self._history:
                    self.step()
                    self.nsteps += 1
                if adjustable:
                    calculator.set(force_error=self.wanted_error)
                self.observe()
                self.log()
                self.call_observers()
                yield self.converged
            yield self.converged
        finally:
            if adjustable:
                calculator.set(force_error=before)

    def observe(self) -> None:
        """Take in the forces at the current geometry, and plan the next move and its precision."""
        forces, free = (
            self._coordinates.get_forces().ravel(),
            free_directions(self.atoms, self.pressure is not None),
        )
        self._history.append(
            np.stack([self._coordinates.get_positions().ravel(), forces, self._errors()])
        )
        self._precise = self._precise + 1 if self.wanted_error <= self.force_error else 0
        uncertainty = np.zeros_like(self._newton_step)
        self.converged = not free.size
        if free.size:
            model = quadratic.fit(*np.swapaxes(self._history, 0, 1), free)  # type: ignore[call-arg]
            self._newton_step = model.newton_step().reshape(-1, 3)
            uncertainty = model.uncertainty().reshape(-1, 3)
            self.converged = self._precise >= FINAL_POINTS and self._forces_vanish(free)
            size = np.linalg.norm(model.forces) / np.sqrt(free.shape[1]) / SIGNAL_TO_NOISE
            wanted = min(size, COARSEST * self.force_error)
            self.wanted_error = wanted if wanted > 1.5 * self.force_error else self.force_error
        self.position_errors = uncertainty[: len(self.atoms)]
        if self.pressure is not None:
            strains = uncertainty[-3:] / self._cell_length
            self.cell_errors = np.sqrt(self.atoms.cell.array**2 @ strains**2)

    def step(self) -> None:
        longest = np.linalg.norm(self._newton_step, axis=1).max()
        move = self._newton_step * LONGEST_MOVE / max(longest, LONGEST_MOVE)
        self._coordinates.set_positions(self._coordinates.get_positions() + move)

    def log(self, *arguments: Any) -> None:
        forces, errors = np.abs(self._history[-1][1:]).max(axis=1)
        self.logfile.write(f"{self.nsteps:4d}  largest force {forces:.4f} +- {errors:.4f} eV/Å\n")

    def todict(self) -> dict[str, Any]:
        return {"type": "optimization", "optimizer": type(self).__name__}

    def _errors(self) -> np.ndarray:
        stated = getattr(self.atoms.calc, "errors", None) or {}
        errors = np.full((len(self._coordinates), 3), self.force_error)
        errors[: len(self.atoms)] = stated.get("forces", self.force_error)
        if self.pressure is not None and "stress" in stated:
            virial = voigt_6_to_full_3x3_stress(stated["stress"]) * self.atoms.get_volume()
            errors[-3:] = virial / self._cell_length
        return np.maximum(errors.ravel(), 1e-3 * self.force_error)

    def _forces_vanish(self, free: np.ndarray) -> bool:
        _, forces, errors = np.swapaxes(self._history[-FINAL_POINTS:], 0, 1)
        mean = forces.mean(0) @ free
        # Errors leave out the optimisation's noise, so none counts as smaller than asked for.
        variances = np.maximum(errors, self.force_error).T ** 2 @ np.full(
            FINAL_POINTS, FINAL_POINTS**-2.0
        )
        chi_squared = mean @ np.linalg.solve((free.T * variances) @ free, mean)
        return bool(chi_squared < scipy.stats.chi2.ppf(0.9, free.shape[1]))
