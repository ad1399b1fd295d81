"""Kernels on one thread. A sample is the moves of all electrons, and what is then measured."""

import contextlib
import functools
import resource
from collections.abc import Iterator
from unittest import mock

import folx
import jax
import jax.numpy as jnp
import numpy as np
from timing import hydrogen, in_turns, milliseconds

from qmcmd.core.estimate import Estimate
from qmcmd.core.kernels import pairs, radial
from qmcmd.core.kernels.compiler import known_options, over_walkers
from qmcmd.core.ranks import Ranks
from qmcmd.qmc.engine.engine import Engine
from qmcmd.qmc.hamiltonian.hamiltonian import kinetic_energy
from qmcmd.qmc.observables.energy_derivative import EnergyDerivative
from qmcmd.qmc.observables.local import Observer
from qmcmd.qmc.observables.orbital_response import OrbitalResponse
from qmcmd.qmc.optimization.gradient import local_energies
from qmcmd.qmc.sampling.sampler import equilibrate
from qmcmd.qmc.vmc.chains import samples
from qmcmd.qmc.vmc.state import Context
from qmcmd.qmc.wavefunction.orbitals import occupations

WALKERS = {2: 256, 3: 32, 4: 8, 6: 8}


@contextlib.contextmanager
def _in_plain_operations() -> Iterator[None]:
    """folx has fast rules for JAX's own functions, and would take full Hessians of ours."""
    plain = {
        "jax.lax.optimization_barrier": lambda x: x,
        "qmcmd.core.kernels.arrays.with_layout_constraint": lambda x, _: x,
        "qmcmd.core.kernels.waves.cos_sin": lambda x: (
            jnp.cos(2 * np.pi * x),
            jnp.sin(2 * np.pi * x),
        ),
        "qmcmd.core.kernels.radial._gaussian_sums": radial._plain_sums,
        "qmcmd.core.kernels.pairs._separations": pairs._separations.fun,
        "qmcmd.qmc.wavefunction.determinants.log_determinant": lambda x: jnp.linalg.slogdet(x)[
            ::-1
        ],
    }
    with contextlib.ExitStack() as stack:
        for name, function in plain.items():
            stack.enter_context(mock.patch(name, function))
        yield


class Case:
    def __init__(self, repeats: int, **options: object) -> None:
        self.walkers, self.atoms = WALKERS[repeats], 2 * repeats**3
        system, settings = hydrogen(repeats, self.walkers, **options)
        engine = Engine(settings)
        engine.optimize(system)
        self.setup, self.psi, walkers, _ = engine.vmc
        self.settings, self.bands = settings, self.psi.bands(self.setup, 0)
        self.random = random = Ranks().random(0)
        context = Context(settings, Ranks(), random)
        self.sampler, chain = walkers.chain(0, self.bands, self.setup, context)
        self.chain, _ = equilibrate(self.sampler, chain, Ranks(), random)
        terms = self.setup.hamiltonian, system.spins[0], ("ibp2",), True, True
        observer, response = Observer(self.psi.model, *terms), self.bands.volume_response
        moves = self.setup.method.moves_per_sample
        self._sweeps = samples(self.sampler, self.chain, random, observer, response, moves=moves)
        self._estimator = EnergyDerivative(system, np.ones(1), settings.estimators, 0.02, True)
        self.first = next(self._sweeps)[1].current
        self._orbital = OrbitalResponse(np.ones(1), self.first, self.bands, Ranks())

    def move(self):
        for _ in range(self.setup.method.moves_per_sample):
            self.chain, _ = self.sampler.step(self.chain, self.random)
        return self.chain

    def energy_sample(self) -> jax.Array:
        chain = self.move()
        occupation = tuple(z[:, 0] for z in occupations.draw(chain.point.excitations, self.random))
        arguments = (
            self.bands.state._replace(occupation=occupation),
            self.bands.geometry,
            chain.electrons,
        )
        return local_energies(self.psi.model, self.setup.hamiltonian, *arguments)

    def full_sample(self) -> None:
        self._estimator.add(self._orbital.add(next(self._sweeps)[1], 0.02))

    def kinetic_operations(self) -> float:
        """Floating-point operations of one walker's kinetic energy, by XLA's count."""
        chain = self.chain
        lowered = jax.jit(self.psi.model.derivatives).lower(
            self.bands.state, chain.electrons[0], self.bands.geometry
        )
        return lowered.cost_analysis()["flops"]

    def kinetic(self, structured: bool = True, tuned: bool = True):
        """The compiled kinetic energy of all walkers, and a call of it."""
        model = self.psi.model

        def one(state, geometry, x):
            if structured:
                return kinetic_energy(*model.derivatives(state, x, geometry)[:2])
            with _in_plain_operations():
                found = folx.forward_laplacian(
                    lambda y: model.signed_log_psi(state, y, geometry)[0]
                )(x)
            return kinetic_energy(found.jacobian.dense_array, found.laplacian)

        def batch(state, geometry, electrons):
            return over_walkers(functools.partial(one, state, geometry), electrons, copies=4)

        arguments = self.bands.state, self.bands.geometry, self.chain.electrons.astype("float32")
        compiled = jax.jit(batch).lower(*arguments).compile(known_options("cpu") if tuned else None)
        return functools.partial(compiled, *arguments)


case = functools.cache(Case)


def forces_against_energy() -> Iterator[str]:
    for each in map(case, (2, 3)):
        energy, full = in_turns(each.energy_sample, each.full_sample)
        yield (
            f"{each.atoms} atoms: energy alone {milliseconds(energy, each.walkers)}, with forces "
            f"and stress {milliseconds(full, each.walkers)}, ratio {Estimate.of(full / energy)}"
        )


def structured_against_folx() -> Iterator[str]:
    for each in map(case, (2, 3)):
        calls = each.kinetic(), each.kinetic(structured=False)
        assert np.median(np.abs(calls[0]() - calls[1]())) < 1e-3 * each.atoms
        ours, theirs = in_turns(*calls)
        yield (
            f"{each.atoms} atoms: structured {milliseconds(ours, each.walkers)}, folx "
            f"{milliseconds(theirs, each.walkers)}, ratio {Estimate.of(theirs / ours)}"
        )


def compiler_options() -> Iterator[str]:
    ours, default = in_turns(case(2).kinetic(), case(2).kinetic(tuned=False))
    yield f"16 atoms: XLA's default options take {Estimate.of(default / ours)} times as long"


def sizes() -> Iterator[str]:
    cases = [case(repeats) for repeats in (2, 3, 4)]
    seconds = in_turns(*(each.full_sample for each in cases), rounds=5)
    for each, times in zip(cases, seconds, strict=True):
        yield f"{each.atoms} atoms: {milliseconds(times, each.walkers)} per sample with forces"
    logs = np.log(seconds / [[each.walkers] for each in cases])
    powers = np.diff(logs, axis=0) / np.diff(np.log([[each.atoms] for each in cases]), axis=0)
    yield "powers of N: " + " and ".join(str(Estimate.of(power)) for power in powers)


def large_cell() -> Iterator[str]:
    cases = [Case(repeats, twist=[0.25] * 3) for repeats in (4, 6)]
    small, large = in_turns(*(each.full_sample for each in cases), rounds=4)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    yield (
        f"432 atoms: {milliseconds(large, cases[1].walkers)} per sample with forces, "
        f"{Estimate.of(large / small)} times that of 128; this process took at most {peak:.1f} GiB"
    )


def matrix_product_share() -> Iterator[str]:
    large, matrix = case(4), np.random.default_rng(0).random((2048, 2048), "float32")
    kernel, product = in_turns(large.kinetic(), lambda: matrix @ matrix)
    ours, peak = large.kinetic_operations() * large.walkers / kernel, 2 * 2048**3 / product
    yield (
        f"128 atoms: kinetic energy {Estimate.of(ours / 1e9)} GFlop/s, float32 matrix product "
        f"{Estimate.of(peak / 1e9)} GFlop/s, share {Estimate.of(ours / peak)}"
    )
