"""Path-integral molecular dynamics: each nucleus is a ring of P beads at the temperature P T.

The centroid is a classical particle at T under the beads' mean force, so the classical thermostats
and the barostat move it. The other normal modes, of frequencies w_k = 2 P T sin(pi k / P) / hbar,
take the BCOCB step (Korol, Rosa-Raices, Bou-Rabee and Miller, J. Chem. Phys. 152, 104102): a kick,
half a Cayley step of the free ring, Langevin friction w_k, and the other half. In a harmonic
potential their positions then have the exact distribution, at any stable time step.

Force noise of covariance C is balanced at the kick, with a = dt^2 C / (4 m P T):

    p' = ((1 - a) p + dt F) / (1 + a)
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import UNIT_STRAINS
from qmcmd.dynamics.source import Assessment, Evaluation, ForceSource
from qmcmd.io.constraints import atom_projectors
from qmcmd.io.frame import Frame
from qmcmd.settings import CalculationSettings

HBAR = units._hbar * units.J * units.second
MOST_FRICTION = 1.8  # over the time step; more would slow the stiffest modes down


def frequencies(beads: int, temperature: float) -> np.ndarray:
    """w_k (P,) in ASE's units, for a temperature in eV."""
    return 2 * beads * temperature / HBAR * np.sin(np.pi * np.arange(beads) / beads)


def quantum_virial(offsets: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """-<(bead - centroid) x force> in Voigt order, in eV. Its trace is twice the kinetic energy
    beyond the classical one, by the centroid-virial estimator.
    """
    tensor = offsets.reshape(-1, 3).T.astype(float) @ forces.reshape(-1, 3) / len(offsets)
    return -np.sum(UNIT_STRAINS * tensor, (1, 2))


class RingPolymer:
    """The beads about the centroids. They are kept in single precision, as frames store them."""

    def __init__(self, atoms: Atoms, beads: int, kelvin: float, timestep: float) -> None:
        """They start on the centroids."""
        self._timestep, self._thermal = timestep, beads * kelvin * units.kB
        self._roots = np.sqrt(atoms.get_masses())[:, None]
        self._projectors = atom_projectors(atoms) if atoms.constraints else None
        self._frequencies = frequencies(beads, kelvin * units.kB)[1:, None, None]
        # The discrete Hartley transform is real, orthogonal, and diagonalises the springs.
        angles = 2 * np.pi * np.outer(np.arange(1, beads), np.arange(beads)) / beads
        self._modes = (np.cos(angles) + np.sin(angles)) / np.sqrt(beads)
        self.offsets, self.momenta, self.forces = np.zeros((3, beads, len(atoms), 3), np.float32)
        self._covariance: np.ndarray | None = None  # of the mean force

    def load(self, frame: Frame) -> None:
        stored = frame.bead_offsets, frame.bead_momenta, frame.bead_forces
        self.offsets, self.momenta, self.forces = map(np.asarray, stored)
        self._covariance = frame.force_covariance

    def beads(self, centroids: Atoms) -> list[Atoms]:
        """They share all but their positions, since whole copies would hold the ranks up."""
        shared = centroids.copy()
        shared.arrays.pop("momenta", None)
        found = [copy.copy(shared) for _ in self.offsets]
        for atoms, positions in zip(found, shared.positions + self.offsets, strict=True):
            atoms.arrays = shared.arrays | {"positions": positions}
        return found

    def step(self, random: np.random.Generator) -> None:
        """In mass-scaled normal modes. Momenta lag half a step behind."""
        dt, w, roots = self._timestep, self._frequencies, self._roots
        q, p, force = (
            np.tensordot(self._modes, x, 1)
            for x in (self.offsets * roots, self.momenta / roots, self.forces / roots)
        )
        p = self._kicked(p, force)
        kept = np.exp(-np.minimum(w * dt, MOST_FRICTION))
        noise = np.sqrt(self._thermal * (1 - kept**2)) * random.standard_normal(p.shape)
        norm = np.sqrt(4 + (w * dt) ** 2)
        q, p = (2 * q + dt * p) / norm, (2 * p - w**2 * dt * q) / norm
        p = kept * p + noise
        q, p = (2 * q + dt * p) / norm, (2 * p - w**2 * dt * q) / norm
        if self._projectors is not None:
            q, p = (np.einsum("iab,kia->kib", self._projectors, x) for x in (q, p))
        self.offsets, self.momenta = (
            np.tensordot(self._modes.T, x, 1).astype(np.float32) for x in (q / roots, p * roots)
        )

    def _kicked(self, momenta: np.ndarray, forces: np.ndarray) -> np.ndarray:
        if self._covariance is None:
            return momenta + self._timestep * forces
        roots = self._roots.repeat(3)
        one_bead = len(self.offsets) * self._covariance / np.outer(roots, roots)
        sizes, axes = np.linalg.eigh(self._timestep**2 * one_bead / (4 * self._thermal))
        p, force = (x.reshape(len(x), -1) @ axes for x in (momenta, forces))
        kicked = ((1 - sizes) * p + self._timestep * force) / (1 + sizes)
        return (kicked @ axes.T).reshape(momenta.shape)

    def mean(self, centroids: Atoms, found: Sequence[Evaluation]) -> Evaluation:
        """Of the beads' evaluations, whose forces it keeps for the next step."""
        values = {n: np.array([each.results[n] for each in found]) for n in found[0].results}
        results = {name: each.mean(0) for name, each in values.items()}
        noises = [each.force_covariance for each in found if each.force_covariance is not None]
        covariance = np.sum(noises, 0) / len(found) ** 2 if noises else None
        self.forces, self._covariance = values["forces"].astype(np.float32), covariance
        pressures = -values.get("stress", np.zeros((len(found), 6)))[:, :3].mean(1) / units.GPa
        means = results | {"pressure": pressures.mean()}
        fields: dict[str, Any] = {
            "positions": centroids.get_positions(),
            "force_covariance": covariance,
            "size_correction": None,
            "observables": None,
            "bead_offsets": self.offsets,
            "bead_momenta": self.momenta,
            "bead_forces": self.forces,
            "bead_values": np.column_stack([values["energy"], pressures]),
        }

        def assess() -> Assessment:
            """Noise averages out. A potential's error does not, and any bead tells it."""
            first, *others = (each.assess() for each in (found if noises else found[:1]))
            frames, estimates = [each.frame for each in (first, *others)], {}
            for name in first.frame.estimates:
                own, errors = zip(*(frame.estimates[name] for frame in frames), strict=True)
                error = np.linalg.norm(errors, axis=0) / len(frames)
                estimates[name] = Estimate(means.get(name, np.mean(own, 0)), error)
            warnings = tuple(dict.fromkeys(text for frame in frames for text in frame.warnings))
            sums: dict[str, Any] = {
                "samples": sum(frame.samples for frame in frames),
                "warnings": warnings,
            }
            frame = dataclasses.replace(first.frame, estimates=estimates, **sums, **fields)
            return first._replace(frame=frame)

        return Evaluation(results, covariance, assess)


class CentroidSource(ForceSource):
    """What the centroids feel."""

    def __init__(self, ring: RingPolymer, source: ForceSource) -> None:
        self._ring, self._source = ring, source

    def evaluate(
        self, structures: Sequence[Atoms], settings: CalculationSettings, is_moving: bool = False
    ) -> list[Evaluation]:
        (centroids,) = structures
        found = self._source.evaluate(self._ring.beads(centroids), settings, is_moving)
        return [self._ring.mean(centroids, found)]
