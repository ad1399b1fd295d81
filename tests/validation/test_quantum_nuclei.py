"""Path integrals against i-PI and an exact curve, and a molecular crystal's flexible cell."""

import os
import runpy
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from harmonic import logarithmic_strain, trajectory
from ipi.scripting import InteractiveSimulation, motion_nvt_xml, simulation_xml
from scipy.interpolate import CubicHermiteSpline
from services import qmcmd

from qmcmd.analysis.averages import summarise
from qmcmd.analysis.series import series_of
from qmcmd.core.estimate import Estimate
from qmcmd.core.statistics import correlated_mean, standard_error
from qmcmd.dynamics.freedom import DegreesOfFreedom
from qmcmd.dynamics.source import Evaluation, ForceSource
from qmcmd.io.folder import RunFolder
from qmcmd.io.frame import Frame
from qmcmd.potential.source import PotentialSource, load_potential
from qmcmd.settings import DynamicsSettings

pytestmark = pytest.mark.validation
EXAMPLES = Path(__file__).parents[2] / "examples"
SHIPPED = PotentialSource(load_potential("hydrogen"))


def mean_of(values):
    values = np.array(values)[len(values) // 8 :]
    return Estimate(values.mean(0), standard_error(values))


def series(frames, atoms, settings):
    return series_of(frames, DegreesOfFreedom(atoms, True), settings)


def test_a_liquid_against_ipi(tmp_path, monkeypatch):
    atoms, steps = ase.io.read(EXAMPLES / "h16_displaced.xyz") * (2, 1, 1), 5000
    settings = DynamicsSettings(temperature=2000, beads=4, timestep=0.25, every=5, friction=0.05)
    own = series(trajectory(atoms, SHIPPED, settings, steps), atoms, settings)
    monkeypatch.chdir(tmp_path)
    ase.io.write("start.xyz", atoms)
    forces = runpy.run_path(os.fspath(EXAMPLES / "quantum_nuclei.py"))["FORCES"]
    motion = motion_nvt_xml(0.25 * units.fs, "pile_l", tau=20 * units.fs)
    peer = InteractiveSimulation(
        simulation_xml([atoms] * 4, forces, motion, 2000, safe_stride=10**6)
    )
    theirs = []
    for _ in range(steps // 5):
        peer.run(5, write_outputs=False)
        theirs.append([peer.properties("kinetic_cv"), peer.properties("pressure_cv") / units.GPa])
    for name, values in zip(("kinetic_energy", "pressure"), np.transpose(theirs), strict=True):
        found, expected = mean_of(own[name]), mean_of(values)
        print(f"{name}: {found}, and {expected} by i-PI")
        assert abs(found.mean - expected.mean) < 3 * np.hypot(found.error, expected.error)
        assert found.error < 0.005 * found.mean


class ExactH2(ForceSource):
    """Pachucki, Phys. Rev. A 82, 032509."""

    curve = CubicHermiteSpline(
        np.array([1.0, 1.2, 1.4, 2.0]) * units.Bohr,
        np.array([-1.124539720, -1.164935243, -1.174475714, -1.138132957]) * units.Ha,
        np.array([-0.322465, -0.107128, -0.000401, 0.088793]) * units.Ha / units.Bohr,
    )

    def evaluate(self, structures, *_):
        found = []
        for atoms in structures:
            bond, r = atoms.positions[1] - atoms.positions[0], atoms.get_distance(0, 1)
            forces = np.outer([1, -1], self.curve(r, 1) * bond / r)
            values = {"energy": Estimate(self.curve(r), 0), "forces": Estimate(forces, 0 * forces)}
            found.append(Evaluation.of(Frame.of(atoms, estimates=values)))
        return found


def test_h2_on_qmc_forces_has_the_kinetic_energy_of_the_exact_curve(tmp_path):
    """So short a run scatters by 7%. One on the exact curve with the same seed scatters with it,
    and serves as a control variate.
    """
    ase.io.write(tmp_path / "h2.xyz", atoms := Atoms("H2", [[0, 0, 0], [0, 0, 0.75]]))
    settings = DynamicsSettings(temperature=300, beads=8)
    exact = series(trajectory(atoms, ExactH2(), settings, 20_000), atoms, settings)
    flags = "--temperature", 300, "--beads", 8, "--steps", 120, "--preset", "quick"
    qmcmd("md", "h2.xyz", *flags, "--output", "run", cwd=tmp_path)
    own = series(RunFolder(tmp_path / "run").frames(), atoms, settings)
    own, exact = own["kinetic_energy"], exact["kinetic_energy"]
    expected = mean_of(exact)
    found = mean_of(own - exact[: len(own)] + expected.mean)
    print(f"kinetic energy {found} eV, and {expected} on the exact curve")
    assert found.mean == pytest.approx(expected.mean, rel=0.1)
    assert found.error < 0.05 * expected.mean


def molecular_crystal():
    """48 molecules on a hexagonal close-packed lattice, near 120 GPa."""
    centres = bulk("H", "hcp", a=1.88, c=2.98, orthorhombic=True) * (3, 2, 2)
    axes = np.random.default_rng(0).standard_normal((len(centres), 3))
    axes *= 0.37 / np.linalg.norm(axes, axis=1, keepdims=True)
    positions = np.vstack([centres.positions + axes, centres.positions - axes])
    return Atoms("H96", positions, cell=centres.cell, pbc=True)


def test_a_molecular_crystal_is_hydrostatic_and_fluctuates_as_finite_strains_say():
    """The shipped potential is only a model here. <e^2> = T / (V C) for a shear e of modulus C."""
    atoms, kelvin, wanted = molecular_crystal(), 600, 120
    settings = DynamicsSettings(temperature=kelvin, pressure=wanted, flexible_cell=True, every=20)
    frames = trajectory(atoms, SHIPPED, settings, 200_000)
    stress = mean_of(series(frames, atoms, settings)["stress"]).scaled(1 / units.GPa)
    print("stress", *map(Estimate, *stress), summarise(frames, settings, atoms)["averages"])
    assert np.abs(stress.mean + wanted * (np.arange(6) < 3)).max() < 2

    frames = frames[len(frames) // 8 :]
    cell, shear = np.mean([frame.cell for frame in frames], 0), np.diag([1, -1, 0]) / 2**0.5
    strains = np.array([np.sum(shear * logarithmic_strain(cell, frame.cell)) for frame in frames])
    variance = correlated_mean((strains - strains.mean()) ** 2)
    modulus = units.kB * kelvin / np.linalg.det(cell) / variance.mean / units.GPa
    fluctuating, ends = Estimate(modulus, modulus * variance.error / variance.mean), []
    for size in 0.01, -0.01:
        frames[-1].load_into(atoms)
        atoms.set_cell(cell @ np.diag(np.exp(size * np.diag(shear))), scale_atoms=True)
        fixed = DynamicsSettings(temperature=kelvin, every=20)
        stresses = series(trajectory(atoms, SHIPPED, fixed, 8000), atoms, fixed)["stress"]
        ends.append(mean_of(stresses[:, :3] @ np.diag(shear) / units.GPa))
    (high, low), errors = np.transpose(ends)
    strained = Estimate((high - low) / 0.02, np.hypot(*errors) / 0.02)
    print(f"C11 - C12: {fluctuating} GPa from fluctuations, {strained} from strains")
    error = np.hypot(fluctuating.error, strained.error)
    assert abs(fluctuating.mean - strained.mean) < 3 * error < 0.6 * strained.mean
