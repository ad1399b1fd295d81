"""A cheap, known many-body liquid, which stands in for QMC with noise added."""

import os

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import GPa

from qmcmd.core.estimate import Estimate
from qmcmd.dynamics.source import Evaluation, ForceSource
from qmcmd.io.frame import Frame

REACH = 1.9  # Å, within half of every cell that it is used in
NOISE = {"energy": 0.1, "forces": 0.4, "stress": 3 * GPa}


class Embedded(Calculator):
    """E = sum_pairs 30 exp(-2.5 r) f - 1.5 sum_atoms sqrt(0.1 + sum f), with a fade f(r)."""

    implemented_properties = ("energy", "forces", "stress")

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        fractions = atoms.get_scaled_positions()
        apart = fractions - fractions[:, None]
        vectors = (apart - apart.round()) @ atoms.cell.array
        r = np.linalg.norm(vectors, axis=-1) + REACH * np.eye(len(atoms))
        inside = np.maximum(1 - (r / REACH) ** 2, 0)
        fade, fading = inside**3, -6 * inside**2 * r / REACH**2
        push, root = 30 * np.exp(-2.5 * r), np.sqrt(0.1 + fade.sum(1))
        slopes = push * (fading - 2.5 * fade) - 0.75 * (1 / root + 1 / root[:, None]) * fading
        pulls = (slopes / r)[..., None] * vectors
        virial = np.einsum("ija,ijb->ab", pulls, vectors) / 2
        self.results = {
            "energy": np.sum(push * fade) / 2 - 1.5 * root.sum(),
            "forces": pulls.sum(1),
            "stress": full_3x3_to_voigt_6_stress(virial) / atoms.get_volume(),
        }


def crystal(repeats=2, side=2.0):
    return bulk("H", "fcc", a=side, cubic=True) * repeats


def shaken(seed, repeats=2):
    atoms = crystal(repeats, side=np.random.default_rng(seed).uniform(1.95, 2.1))
    atoms.rattle(0.2, rng=np.random.default_rng([seed, 1]))
    return atoms


def exact(atoms, strength=1.0):
    return {name: strength * Embedded().get_property(name, atoms) for name in NOISE}


def noisy_label(atoms, random, loudness=1.0, strength=1.0):
    estimates = {
        name: Estimate(value + error * random.standard_normal(np.shape(value)), error + 0 * value)
        for name, value in exact(atoms, strength).items()
        for error in [loudness * NOISE[name]]
    }
    mean, error = estimates["stress"]
    estimates["pressure"] = Estimate(-mean[:3].mean() / GPa, error[0] / GPa / 3**0.5)
    covariance = np.diag(estimates["forces"].error.ravel() ** 2)
    return Frame.of(atoms, estimates=estimates, force_covariance=covariance, samples=1)


def free_atoms(count, side, seed=0):
    positions = np.random.default_rng(seed).uniform(0, side, (count, 3))
    return Atoms(f"H{count}", positions, cell=[side] * 3, pbc=True)


class NoisySource(ForceSource):
    def __init__(self, settings):
        self.seed, self.frames = settings.seed, 0

    def open(self, folder, stored, *_):
        self.save(stored)
        return stored

    def save(self, frames):
        self.frames = frames

    def evaluate(self, structures, *_):
        random = np.random.default_rng([self.seed, self.frames])
        strength = float(os.environ.get("TOY_STRENGTH", 1))
        return [Evaluation.of(noisy_label(each, random, strength=strength)) for each in structures]


if __name__ == "__main__":
    from qmcmd.cli.main import main
    from qmcmd.jobs import job

    job.QMCSource = NoisySource
    main()
