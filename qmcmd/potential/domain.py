"""The training domain: the states that a potential's labels cover.

The uncertainty of single forces is blind to a whole cell that is too dense, hot, cold or ordered.
So a cell's state is a few numbers, and the domain is the convex hull of the labels' states.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from ase import Atoms
from ase.units import kB
from numpy.polynomial import Legendre, Polynomial
from scipy.special import factorial

from qmcmd.core.lattice import volume
from qmcmd.core.neighbours import pairs
from qmcmd.io.constraints import free_axes
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import is_condensed

# All but ORDER are logarithms: of the density, the rms force, the mean and the spread of the
# distances to the nearest neighbours, the mean atomic number, and the temperature.
DENSITY, FORCE, BOND, SPREAD, ORDER, ELEMENTS, TEMPERATURE = range(7)
MARGINS = np.array([np.log(1.1), np.log(1.5), 0.05, np.log(1.5), 0.08, 0.1, np.log(1.3)])
FLUCTUATIONS = np.array([0, 1.5, 0.25, 1.5, 0.2, 0, 2.5])  # of a frame, times the root of its atoms
# Between states so far apart, the errors of the energy are unrelated.
UNRELATED = np.array([np.inf, np.inf, 0.05, np.inf, 0.04, 0.1, np.inf])
OUTSIDE = "This is outside the potential's training domain: {}."
SMALLEST_SPREAD = 0.002  # Å
STALE = 3  # momenta that miss the temperature of the positions by this factor are not theirs
TEMPERATURES = 1.0, 1e6  # K
PROBE = 0.01  # Å
SHELL = 1.2, 1.5  # spacings of the atoms, between which a neighbour fades out
SMALLEST_FORCE = 0.05  # eV / Å
STATES_PER_CORNER, MOST_PER_CORNER = 30, 6
Forces = Callable[[Atoms], np.ndarray]
# Y_6m(u) is one of these polynomials in u_z, times (u_x + i u_y)^m.
HARMONICS = [
    Legendre.basis(6).deriv(m).convert(kind=Polynomial).coef
    * np.sqrt((2 - (m == 0)) * factorial(6 - m) / factorial(6 + m))
    for m in range(7)
]


def density(atoms: Atoms) -> float:
    return len(atoms) / volume(atoms.cell.array) if atoms.pbc.any() else 0.0


def frame_state(atoms: Atoms, forces: np.ndarray | None = None) -> np.ndarray:
    """All but the temperature. Fixed atoms do not count, and a molecule has the force alone."""
    state, moves = np.full(len(MARGINS), np.nan), moving_atoms(atoms)
    if forces is not None:
        state[FORCE] = np.log(max(np.sqrt(np.mean(forces[moves] ** 2)), SMALLEST_FORCE))
    if not atoms.pbc.any():
        return state
    spacing = density(atoms) ** (-1 / 3)
    centres, others, vectors = pairs(atoms, SHELL[1] * spacing)
    lengths = np.linalg.norm(vectors, axis=0)
    nearest = np.full(len(atoms), SHELL[1] * spacing)
    np.minimum.at(nearest, centres, lengths)
    weights = np.interp(lengths / spacing, SHELL, (1, 0)) * moves[centres] * moves[others]
    spread = max(nearest[moves].std(), SMALLEST_SPREAD)
    state[[DENSITY, BOND, SPREAD, ELEMENTS]] = np.log(
        [density(atoms), nearest[moves].mean(), spread, atoms.numbers.mean()]
    )
    state[ORDER] = _bond_order(vectors / lengths, weights)
    return state


def configurational_temperature(atoms: Atoms, forces_on: Forces) -> float:
    """<F^2> / <laplacian of E> in K, which is the temperature of a thermal ensemble of positions.

    The laplacian is the second derivative along one random direction (Hutchinson's estimator).
    """
    free, probe = free_axes(atoms), atoms.copy()
    signs = np.random.default_rng(0).choice([-1, 1], free.shape) * free
    probe.positions += PROBE * signs
    forces = forces_on(atoms)
    laplacian = np.sum((forces - forces_on(probe)) * signs) / PROBE
    return float(np.sum(forces[free] ** 2) / max(abs(laplacian), 1e-9) / kB)


def at_temperature(state: np.ndarray, kelvin: float) -> np.ndarray:
    return np.r_[state[:TEMPERATURE], np.log(np.clip(kelvin, *TEMPERATURES))]


def mean_state(states: Sequence[np.ndarray]) -> np.ndarray:
    mean = np.mean(states, axis=0)
    mean[FORCE] = np.log(np.mean(np.exp(2 * np.array(states)[:, FORCE]))) / 2
    return mean


def moving_atoms(atoms: Atoms) -> np.ndarray:
    """(M,); all, if none can move."""
    moves = free_axes(atoms).any(1)
    return np.asarray(moves | ~moves.any())


def _bond_order(directions: np.ndarray, weights: np.ndarray) -> float:
    """Q6 (Steinhardt, Nelson and Ronchetti, Phys. Rev. B 28, 784), less what chance gives."""
    x, y, z = directions
    around, squares = weights + 0j, 0.0
    for polynomial in HARMONICS:
        squares += abs(around @ np.polynomial.polynomial.polyval(z, polynomial)) ** 2
        around = around * (x + 1j * y)
    # Each bond is listed from both ends.
    return float(np.sqrt(max(squares - 2 * weights @ weights, 0)) / (weights.sum() + 1e-9))


class Place(NamedTuple):
    """Where a label lies."""

    state: np.ndarray
    is_condensed: bool
    atoms: Atoms

    @classmethod
    def of(cls, label: Frame) -> "Place":
        atoms = label.to_atoms().copy()
        return cls(frame_state(atoms), is_condensed(atoms), atoms)


class Domain(NamedTuple):
    states: np.ndarray  # (n, 7) of the labels of solids and liquids; NaN where not known
    # (n,): the most that each may weigh in a mixture, so that one stray label is no corner
    shares: np.ndarray
    molecular_force: float  # the largest rms force among the labels with vacuum; 0 without any

    @classmethod
    def of(cls, labels: Sequence[Place], forces_on: Forces | None = None) -> "Domain":
        """Forces and temperatures are those of the potential's `forces_on`, which has no noise."""
        cells, molecular_forces = [], []
        for state, is_cell, atoms in labels:
            if forces_on and is_cell:
                # A frame that was picked for its uncertainty looks hotter than its trajectory was.
                own = configurational_temperature(atoms, forces_on)
                kinetic = atoms.get_temperature() if atoms.get_momenta().any() else 0
                kelvin = kinetic if own / STALE < kinetic < own * STALE else own
                cells.append(at_temperature(frame_state(atoms, forces_on(atoms)), kelvin))
            elif is_cell:
                cells.append(state)
            elif forces_on and len(atoms) > 1:
                molecular_forces.append(float(np.exp(frame_state(atoms, forces_on(atoms))[FORCE])))
        most = 1 / np.clip(len(cells) // STATES_PER_CORNER, 1, MOST_PER_CORNER)
        states = np.reshape(cells, (-1, len(MARGINS)))
        if most < 1:  # a shaken, unstable crystal has no curvature, and seems hot without bound
            hot = states[:, TEMPERATURE]
            states[:, TEMPERATURE] = np.minimum(hot, np.quantile(hot, 0.95))
        return cls(states, np.full(len(cells), most), max(molecular_forces, default=0.0))

    def joined(self, other: "Domain") -> "Domain":
        return Domain(
            np.vstack([self.states, other.states]),
            np.r_[self.shares, other.shares],
            max(self.molecular_force, other.molecular_force),
        )

    @property
    def densities(self) -> tuple[float, float]:
        """The lowest and the highest, in atoms / Å^3; zeros without any cell."""
        values = np.exp(self.states[:, DENSITY]) if len(self.states) else np.zeros(1)
        return float(values.min()), float(values.max())

    def novelty(self, state: np.ndarray, skipped: int = 0) -> float:
        """The factor on the energy's model error, from the distance to the nearest label."""
        squares = np.sort(np.nansum(((self.states - state) / UNRELATED) ** 2, axis=1))
        return float(np.sqrt(1 + squares[skipped:][:1].sum()))

    def holds_density(self, atoms: Atoms) -> bool:
        (lowest, highest), margin = self.densities, np.exp(MARGINS[DENSITY])
        if atoms.pbc.any() and lowest / margin <= density(atoms) <= highest * margin:
            return True
        return bool(self.molecular_force) and not is_condensed(atoms)

    def departures(self, atoms: Atoms, state: np.ndarray, is_one_frame: bool) -> list[str]:
        """In words, how the state of one frame of these atoms, or of many, lies outside."""
        margins = MARGINS + is_one_frame * FLUCTUATIONS / np.sqrt(len(atoms))
        if self.molecular_force and not is_condensed(atoms):
            excess = state[FORCE] - np.log(self.molecular_force)
            return [_described(FORCE, state, excess)] if excess > margins[FORCE] else []
        if not (atoms.pbc.any() and len(self.states)):
            return [self.density_departure(density(atoms))]
        lowest, highest = np.log(self.densities)
        if not lowest - MARGINS[DENSITY] <= state[DENSITY] <= highest + MARGINS[DENSITY]:
            return [self.density_departure(np.exp(state[DENSITY]))]
        excess = state - self._nearest(state, margins)
        far = np.flatnonzero(abs(excess) > 1.001 * margins).tolist()
        return [_described(index, state, excess[index]) for index in far]

    def density_departure(self, value: float) -> str:
        if not len(self.states):
            return "none of its labels is a solid or a liquid"
        if not value:
            return "none of its labels is a molecule"
        return "the density is {:.3g} atoms/Å³, and its labels have {:.3g} to {:.3g}".format(
            value, *self.densities
        )

    def _nearest(self, state: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """The mixture of the labels that passes the margins by least, by a linear programme."""
        known = np.isfinite([*self.states, state]).all(0)
        offsets = ((self.states - state) / margins)[:, known].T
        slack, count = -np.eye(len(offsets)), len(self.shares)
        best = scipy.optimize.linprog(
            np.r_[np.zeros(count), np.ones(len(slack))],
            np.block([[offsets, slack], [-offsets, slack]]),
            np.ones(2 * len(slack)),
            [np.r_[np.ones(count), np.zeros(len(slack))]],
            [1],
            [*((0, most) for most in self.shares), *[(0, None)] * len(slack)],
        )
        return np.where(known, best.x[:count] @ self.states, state)


def _described(index: int, state: np.ndarray, excess: float) -> str:
    name, unit, lower, higher = (
        ("the density", " atoms/Å³", "thinner", "denser"),
        ("the rms force", " eV/Å", "less strained", "more strained"),
        ("the nearest neighbours' distance", " Å", "more tightly bonded", "more loosely bonded"),
        ("the spread of the nearest neighbours' distances", " Å", "more regular", "less regular"),
        ("the bond order Q6", "", "less crystalline", "more crystalline"),
        ("the mean atomic number", "", "richer in light atoms", "richer in heavy atoms"),
        ("the temperature", " K", "colder", "hotter"),
    )[index]
    own, nearest = (x if index == ORDER else np.exp(x) for x in state[index] - np.r_[0, excess])
    return (
        f"it is {higher if excess > 0 else lower} than its labels: {name} is {own:.4g}{unit}, "
        f"and {nearest:.4g} in the most similar"
    )
