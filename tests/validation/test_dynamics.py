"""Conservation on QMC forces, and the averages of trajectories against the spread of seeds."""

import dataclasses
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.md.bussi import Bussi

from qmcmd import System
from qmcmd.analysis.averages import summarise
from qmcmd.core.estimate import Estimate
from qmcmd.dynamics.loop import Stepper, integrate
from qmcmd.dynamics.source import SourceCalculator
from qmcmd.io.config import resolve
from qmcmd.io.frame import Frame
from qmcmd.potential.source import PotentialSource, load_potential
from qmcmd.qmc.engine.engine import Engine
from qmcmd.qmc.optimization.gradient import gram
from qmcmd.qmc.vmc import optimizing, warm_start
from qmcmd.settings import DynamicsSettings

pytestmark = pytest.mark.validation
EXAMPLES = Path(__file__).parents[2] / "examples"
SHIPPED = PotentialSource(load_potential("hydrogen"))
VIBRATION = 0.1847  # eV, of H2 released at 0.65 Å


def h2(bond):
    return System([1, 1], np.outer([-0.5, 0.5], [0, 0, bond / units.Bohr]))


def gradient_and_hessian(engine, vmc, batches):
    found = []
    for _ in range(batches):
        batch, walkers = optimizing.sample_gradient(vmc, engine._context())
        vmc = vmc._replace(walkers=walkers)
        found.append(batch)
    rows = np.vstack([batch.hessian for batch in found])
    return np.mean([batch.gradients[0] for batch in found], 0), 2 * gram(rows) / batches


def metal(shift):
    """Four H at rs 1.2 in FCC, with one atom moved by `shift` Å toward its neighbour.

    On 2 x 2 x 2 twists, levels cross at the Fermi energy where the shift is zero.
    """
    crystal = bulk("H", "fcc", a=1.625, cubic=True)
    crystal.positions[0, :2] += shift / 2**0.5
    return System(crystal.numbers, crystal.positions / units.Bohr, crystal.cell / units.Bohr)


def response_to_a_move(engine, system_at, place, half, batches, damping):
    """dtheta/dr, from the gradients to either side."""
    moved = (
        warm_start.follow(engine.vmc, system_at(there), engine.settings, engine.ranks)
        for there in (place + half, place - half)
    )
    (longer, first), (shorter, second) = (gradient_and_hessian(engine, e, batches) for e in moved)
    hessian = np.asarray(first + second, float) / 2 + damping * np.eye(len(longer))
    return -np.linalg.solve(hessian, (longer - shorter) / (2 * half))


def lag_work(system_at, centre, **options):
    """In eV, over five periods. A force is off by (dtheta/dr) . gradient, with little noise."""
    engine, errors = Engine(resolve(options={"preset": "quick", **options})), []
    path = centre - 0.1 * np.cos(2 * np.pi * np.arange(81) / 16)
    for step, place in enumerate(path):
        engine.optimize(system_at(place))
        if step % 8 == 0:
            response = response_to_a_move(engine, system_at, place, 0.1, 8, 0.2)
        errors.append(response @ gradient_and_hessian(engine, engine.vmc, 3)[0])
    return np.trapezoid(errors, path) * units.Hartree, engine


def test_the_lag_of_the_parameters_does_not_damp_h2():
    work = Estimate.of(np.array([lag_work(h2, 0.75, seed=n)[0] for n in range(3)]) / VIBRATION)
    print(f"work over the vibration's energy: {work}")
    assert abs(work.mean) < 0.05
    assert work.error < 0.03


def test_nor_does_it_damp_a_small_metal():
    works, swings = [], []
    for seed in range(3):
        work, engine = lag_work(metal, 0.0, seed=seed, twists=(2, 2, 2), samples=131_072)
        force = engine.measure().forces.mean[0, :2].sum() / 2**0.5 * units.Hartree / units.Bohr
        works.append(work)
        swings.append(abs(force) * 0.1 / 2)  # of the energy along the path, were it a parabola
        print(f"work {work:.5f} eV, of a swing of {swings[-1]:.4f} eV", flush=True)
    work = Estimate.of(np.array(works) / np.mean(swings))
    print(f"work over the swing: {work}")
    assert abs(work.mean) < 0.05
    assert work.error < 0.03


def water(stretch=0.0, bend=0.0):
    """Each H is moved by so many bohr, along its bond or across it."""
    bond, half = 1.8089 + stretch, np.radians(52.26) + bend / 1.8089
    x, y = bond * np.sin(half), bond * np.cos(half)
    return System([8, 1, 1], [[0, 0, 0], [x, y, 0], [-x, y, 0]], pseudopotentials="ccecp")


@pytest.mark.parametrize(
    ("mode", "half", "stiffness", "wavenumber", "jumps"),
    [("bend", 0.3, 0.196, 1649, 24), ("stretch", 0.2, 1.07, 3832, 64)],
)
def test_nor_does_it_damp_water(mode, half, stiffness, wavenumber, jumps):
    """The force's error over a time step's move, s, is a friction of s dt.

    So five periods lose 10 pi omega dt s / stiffness. The parameters' noise would hide s in a real
    move, so the nuclei jump to and fro by much more, and get the warm steps of a short move. That
    holds to first order in the share of a move that is not followed, and understates a large lag.
    """
    engine, errors = Engine(resolve(options={"preset": "quick"})), []

    def system_at(place):
        return water(**{mode: place})

    engine.optimize(water())
    short = warm_start.follow(engine.vmc, system_at(0.01), engine.settings, engine.ranks).training
    for jump in range(jumps + 2):
        if jump % 16 == 2 or not jump:
            response = response_to_a_move(engine, system_at, 0, half, 40, 0.02)
        place = half * (-1) ** jump
        vmc = warm_start.follow(engine.vmc, system_at(place), engine.settings, engine.ranks)
        *_, engine.vmc = optimizing.optimize(vmc._replace(training=short), engine._context)
        errors.append(response @ gradient_and_hessian(engine, engine.vmc, 12)[0] / (2 * place))
    phase = 2 * np.pi * wavenumber * units._c * 100 * 0.5e-15
    work = Estimate.of(np.reshape(errors[2:], (-1, 2)).mean(1) * 10 * np.pi * phase / stiffness)
    print(f"{mode}: work over the vibration's energy: {work}")
    assert abs(work.mean) < 0.05
    assert work.error < 0.03


def trajectory(atoms, seed, steps, settings):
    stepper, frames = Stepper(atoms := atoms.copy(), settings, seed), []
    for results, *_ in integrate(stepper, SHIPPED, steps):
        if stepper.step % settings.every == 0:
            values = {name: results[name] for name in ("energy", "forces")}
            values["pressure"] = -results["stress"][:3].mean() / units.GPa
            frame = Frame.of(atoms, estimates={n: Estimate(v, 0 * v) for n, v in values.items()})
            frames.append(dataclasses.replace(frame, **stepper.state()))
    return frames


@pytest.mark.parametrize(("pressure", "steps", "seeds"), [(None, 5000, 128), (190, 30_000, 24)])
def test_averages_spread_as_their_errors_say(pressure, steps, seeds):
    """Pooled over the averages, since n runs tell one ratio only to 1 / sqrt(2 n)."""
    atoms = ase.io.read(EXAMPLES / "h16_displaced.xyz")
    atoms.set_cell([3.03] * 3, scale_atoms=True)
    settings = DynamicsSettings(temperature=2500, pressure=pressure, every=10)
    runs = [
        summarise(trajectory(atoms, seed, steps, settings), settings, atoms)["averages"]
        for seed in range(seeds)
    ]
    ratios = {}
    for name in "energy", "pressure", "temperature", "volume", "molecular_share", "diffusion":
        given = [(run[name], run[f"{name}_error"]) for run in runs if run[f"{name}_error"]]
        if len(given) >= 8:
            means, errors = np.transpose(given)
            ratios[name] = means.std(ddof=1) / np.sqrt(np.mean(errors**2))
            print(f"{name}: {len(given)} runs, spread over stated error {ratios[name]:.2f}")
    assert len(ratios) >= 4
    assert 0.8 < np.sqrt(np.mean(np.square(list(ratios.values())))) < 1.25


def test_the_default_thermostat_leaves_diffusion_as_ases_global_one_finds_it():
    atoms, found = bulk("H", "bcc", a=1.4, cubic=True) * 3, {}
    for friction in 0.02, None:
        settings = DynamicsSettings(temperature=5000, friction=friction, every=10)
        frames = trajectory(atoms, 0, 12_000, settings)
        averages = summarise(frames, settings, atoms)["averages"]
        found[friction] = Estimate(averages["diffusion"], averages["diffusion_error"])
    frames[-1].load_into(atoms)
    atoms.calc, paths = (
        SourceCalculator(SHIPPED, is_moving=True),
        [],
    )
    dynamics = Bussi(atoms, 0.5 * units.fs, 5000, 100 * units.fs, rng=np.random.default_rng(0))
    dynamics.attach(lambda: paths.append(atoms.positions - atoms.get_center_of_mass()), 20)
    dynamics.run(16_000)
    parts = np.reshape(paths[1:], (8, 100, -1))
    near, far = (np.mean((parts[:, n:] - parts[:, :-n]) ** 2, (1, 2)) for n in (5, 15))
    reference = Estimate.of((far - near) / 2 / 100)
    print(f"default {found[None]}, Langevin {found[0.02]}, ASE's Bussi {reference} Å²/fs")
    error = np.hypot(found[None].error, reference.error)
    assert abs(found[None].mean - reference.mean) < 3 * error < 0.15 * reference.mean
    assert found[0.02].mean < found[None].mean - 3 * np.hypot(found[None].error, found[0.02].error)
