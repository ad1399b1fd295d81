"""Energy, forces and stress from given walkers, so that two devices differ by rounding alone."""

from pathlib import Path
from typing import NamedTuple
from unittest import mock

import ase.io
import jax
import numpy as np
from ase import Atoms
from ase.build import molecule

from qmcmd.core.kernels.placement import on_device
from qmcmd.core.ranks import Ranks
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.qmc.engine.engine import Engine
from qmcmd.qmc.observables.local import response_for
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.sampling.sampler import Chain, Move, Target, equilibrate
from qmcmd.qmc.vmc.accumulators import Accumulators
from qmcmd.qmc.vmc.chains import samples
from qmcmd.qmc.vmc.state import Context, VMCState
from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
from qmcmd.qmc.wavefunction.orbitals import occupations
from qmcmd.qmc.wavefunction.orbitals.occupations import draw
from qmcmd.settings import Settings

WALKERS, SWEEPS = 128, 16
METAL = ase.io.read(Path(__file__).parent / "cells/h16_disordered.xyz")
CASES: dict[str, tuple[Atoms, dict]] = {
    "molecule": (molecule("LiH"), {"optimization_steps": 60}),
    "metal": (METAL, {"optimization_steps": 4, "bulk": False, "twist": (0.1, 0.2, 0.3)}),
    "pseudopotential": (molecule("H2O"), {"optimization_steps": 60}),
}


class Recording(NamedTuple):
    settings: Settings
    vmc: VMCState
    bands: tuple[np.ndarray, ...]
    chain: Chain
    moves: list[Move]


class Replay:
    """A sampler that makes the recorded moves."""

    def __init__(self, target: Target, moves: list[Move]) -> None:
        self.target, self._moves = target, iter(moves)

    def step(self, chain: Chain, random: np.random.Generator) -> tuple[Chain, Move]:
        return chain, next(self._moves)


def record(case: str) -> Recording:
    atoms, options = CASES[case]
    settings = resolve(options=options | {"samples": 1, "sampling": {"walkers": WALKERS}})
    engine, context = Engine(settings), Context(settings, Ranks(), Ranks().random(0))
    engine.optimize(to_system(atoms, settings))
    bands = engine.vmc.psi.bands(engine.vmc.setup, 0)
    sampler, chain = engine.vmc.walkers.chain(0, bands, engine.vmc.setup, context)
    chain = first = equilibrate(sampler, chain, Ranks(), context.random, is_guided=True)[0]
    moves = []
    for _ in range(SWEEPS):
        chain, move = sampler.step(chain, context.random)
        moves.append(move)
    vmc = engine.vmc._replace(psi=engine.vmc.psi._replace(perturbations=None, curvature=None))
    return Recording(settings, vmc, *jax.device_get((bands.state.bands, first, moves)))


def replay(recording: Recording) -> Measurement:
    settings, vmc, recorded, chain, moves = recording
    bands, context = vmc.psi.bands(vmc.setup, 0), Context(settings, Ranks(), Ranks().random(0))

    def in_own_phases(excitations: tuple, random: np.random.Generator) -> tuple:
        """An eigensolver gives each band any phase, and the occupations refer to the bands."""
        if not excitations:
            return ()
        phases = np.sign(np.sum(recorded[0].conj() * np.asarray(bands.state.bands[0]), 0))
        count = excitations[0].shape[1]
        factors = phases[:count] / phases[count:, None]
        return tuple(np.asarray(z) * factors for z in draw(excitations, random))

    sampler = Replay(Target(bands.model, bands.state, bands.geometry), on_device(moves))
    sums = Accumulators(vmc, context, TwistDistribution.of(np.ones(1), Ranks()), SWEEPS)
    start = chain._replace(point=on_device(chain.point))
    response = response_for(sums.observer, bands)
    drawn = samples(sampler, start, context.random, sums.observer, response)
    with mock.patch.object(occupations, "draw", in_own_phases):
        for sweep in range(SWEEPS):
            sums.add(next(drawn)[1], bands, 0, sweep)
    sums.end_twist(bands, 0)
    return sums.result()[0]


def differences(first: Measurement, second: Measurement) -> dict[str, float]:
    """The largest of each quantity, in its own error bars."""
    pairs = {n: (getattr(first, n), getattr(second, n)) for n in ("energy", "forces", "stress")}
    return {n: np.max(np.abs(a.mean - b.mean) / a.error) for n, (a, b) in pairs.items() if a}
