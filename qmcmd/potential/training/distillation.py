"""The frames on which the network learns from the teacher.

Each few come from a short trajectory on the best potential so far, from a repeat of a label's cell
at about its temperature and density. Some run in a field that drives a density wave, which a small
cell's liquid never shows, and into which a large one would fall.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms

from qmcmd.core import lattice
from qmcmd.dynamics.loop import Stepper, integrate
from qmcmd.dynamics.source import Evaluation
from qmcmd.errors import ExtrapolationError
from qmcmd.io.frame import Frame
from qmcmd.potential.domain import TEMPERATURE, Domain, Place
from qmcmd.potential.model import Potential
from qmcmd.potential.source import PotentialSource
from qmcmd.potential.training.exploration import FRICTION, is_falling
from qmcmd.potential.training.teacher import Bands
from qmcmd.settings import CalculationSettings, DynamicsSettings

FEWEST_ATOMS, MOST_WAVES = 48, 800  # a cell is doubled up to the first, within the second
STEPS = 70, 100, 130, 160  # at which a trajectory gives its frames
HEATING = 0.7, 1.5  # factors on the label's temperature
DILATION, SHEAR = 0.03, 0.01  # largest strains
STRONGEST_WAVE = 0.8  # its potential over the usual force times the atoms' spacing


class InWave(PotentialSource):
    """With the energy  amplitude x sum_i cos(wave . r_i)."""

    def __init__(self, potential: Potential, amplitude: float, wave: np.ndarray) -> None:
        super().__init__(potential)
        self._amplitude, self._wave = amplitude, wave

    def evaluate(
        self, structures: Sequence[Atoms], settings: CalculationSettings, is_moving: bool = False
    ) -> list[Evaluation]:
        (found,), (atoms,) = super().evaluate(structures, settings, is_moving), structures
        pushes = self._amplitude * np.outer(np.sin(atoms.positions @ self._wave), self._wave)
        return [
            found._replace(results=found.results | {"forces": found.results["forces"] + pushes})
        ]


def frames_near(
    label: Frame, potential: Potential, bands: Bands, random: np.random.Generator
) -> Iterator[Atoms]:
    """If an atom falls into a hole of the potential, the last is the frame before that."""
    kelvin = _temperature(label, potential) * np.exp(random.uniform(*np.log(HEATING)))
    atoms = _enlarged(label.bare_atoms(), bands, is_long=random.random() < 0.5)
    shear = random.uniform(-SHEAR, SHEAR, (3, 3))
    stretch = (1 + random.uniform(-DILATION, DILATION)) * np.eye(3) + (shear + shear.T) / 2
    atoms.set_cell(atoms.cell @ stretch, scale_atoms=True)
    atoms.set_masses(np.ones(len(atoms)))  # the positions' distribution does not depend on them

    waves = lattice.reciprocal(atoms.cell.array)
    work = potential.usual_force * np.cbrt(atoms.get_volume() / len(atoms))
    amplitude = STRONGEST_WAVE * work * random.random() ** 3
    source = InWave(potential, amplitude, min(waves, key=np.linalg.norm))
    settings = DynamicsSettings(temperature=kelvin, friction=FRICTION)
    stepper, before = Stepper(atoms, settings, int(random.integers(2**31))), atoms.copy()
    with contextlib.suppress(ExtrapolationError):
        for _ in integrate(stepper, source, STEPS[-1]):
            if is_falling(atoms, kelvin):
                break
            before = atoms.copy()
            if stepper.step in STEPS[:-1]:
                yield before
    yield before


def _temperature(label: Frame, potential: Potential) -> float:
    (state,) = Domain.of([Place.of(label)], potential.forces).states
    return float(
        np.exp(min(state[TEMPERATURE], np.nanmax(potential.domain.states[:, TEMPERATURE])))
    )


def _enlarged(atoms: Atoms, bands: Bands, is_long: bool) -> Atoms:
    """Along the shortest vector; or if it `is_long`, along the longest."""
    atoms.set_cell(lattice.reduction(atoms.cell.array) @ atoms.cell.array)
    while len(atoms) < FEWEST_ATOMS and 2 * bands.waves(atoms) <= MOST_WAVES:
        lengths = atoms.cell.lengths().round(6)
        is_wide = is_long and 4 * len(atoms) >= FEWEST_ATOMS
        atoms *= 1 + (np.arange(3) == (lengths.argmax() if is_wide else lengths.argmin()))
    return atoms
