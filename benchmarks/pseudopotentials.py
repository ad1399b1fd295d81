"""What pseudopotentials save, and what their nonlocal part costs."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from force_cost import ratio
from timing import in_turns, milliseconds

from qmcmd.core.estimate import Estimate
from qmcmd.core.ranks import Ranks
from qmcmd.io.atoms import to_system
from qmcmd.io.config import resolve
from qmcmd.qmc.engine.engine import Engine
from qmcmd.qmc.observables.local import Observer
from qmcmd.qmc.sampling.sampler import equilibrate
from qmcmd.qmc.vmc.chains import samples
from qmcmd.qmc.vmc.state import Context


def optimised(atoms: Atoms, **options: object) -> Engine:
    engine = Engine(resolve(options=options))
    engine.optimize(to_system(atoms, engine.settings))
    return engine


def force_on_oxygen() -> Iterator[str]:
    """Its squared error x the seconds of a measurement, after equally many steps."""
    water, squares = molecule("H2O"), [[], []]
    options = {"optimization_steps": 100, "samples": 32_768}
    engines = [optimised(water, pseudopotentials=name, **options) for name in ("none", "ccecp")]

    def measure(index: int) -> None:
        squares[index].append(np.mean(engines[index].measure().forces.error[0] ** 2))

    seconds = in_turns(partial(measure, 0), partial(measure, 1), rounds=3)
    costs = [
        [Estimate.of(np.array(s)), Estimate.of(t)] for s, t in zip(squares, seconds, strict=True)
    ]
    for name, (square, time) in zip(("all electrons", "ccECP"), costs, strict=True):
        yield f"{name}: a squared error of {square} (Ha/bohr)² in {time} s"
    yield f"cheaper by {ratio(*costs)}"


def nonlocal_share() -> Iterator[str]:
    """A move and a measurement of 8 Si, with the channels and with the local part alone."""
    walkers, crystal = 16, bulk("Si", a=5.43, cubic=True)
    engine = optimised(
        crystal, optimization_steps=0, twist=[0.25] * 3, sampling={"walkers": walkers}
    )
    setup, psi, start, _ = engine.vmc
    bands, whole = psi.bands(setup, 0), setup.hamiltonian
    random = np.random.default_rng(0)
    sampler, chain = start.chain(0, bands, setup, Context(engine.settings, Ranks(), random))
    chain, _ = equilibrate(sampler, chain, Ranks(), random)
    ions = tuple(ion._replace(potential=ion.potential._replace(channels=())) for ion in whole.ions)
    local = dataclasses.replace(whole, semilocal=dataclasses.replace(whole.semilocal, ions=ions))

    def sweep(hamiltonian: object) -> Callable[[], object]:
        observer = Observer(psi.model, hamiltonian, setup.system.spins[0], ("ibp2",), True)
        return partial(next, samples(sampler, chain, random, observer, bands.geometry_response))

    with_channels, without = in_turns(sweep(whole), sweep(local))
    yield f"8 Si: {milliseconds(with_channels, walkers)} against {milliseconds(without, walkers)}"
    yield f"the nonlocal part makes it {Estimate.of(with_channels / without)} times as long"
