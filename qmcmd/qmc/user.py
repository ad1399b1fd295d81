"""`measure`: the estimators on a wave function that the user writes."""

import dataclasses
import math
import warnings
from numbers import Integral
from typing import Any

import jax
import numpy as np

from qmcmd.core.kernels.types import Geometry, State
from qmcmd.core.lattice import reduction
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.errors import InputError
from qmcmd.io.config import validated
from qmcmd.qmc.hamiltonian.hamiltonian import Hamiltonian
from qmcmd.qmc.observables.accumulator import Accumulator
from qmcmd.qmc.observables.local import Observer
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.observables.sampling import (
    NOT_EQUILIBRATED,
    estimators_for,
    is_guided,
    measurement,
    moves_per_sample,
    typical_node_distance,
)
from qmcmd.qmc.observables.sampling import samples as drawn
from qmcmd.qmc.sampling import walkers
from qmcmd.qmc.sampling.sampler import Chain
from qmcmd.qmc.wavefunction.user import LogPsi, UserWaveFunction
from qmcmd.settings import EstimatorSettings, SamplingSettings


def measure(
    log_psi: LogPsi, system: System, samples: int = 100_000, seed: int = 0, **estimators: Any
) -> Measurement:
    """Energy, forces and stress of any wave function, in atomic units.

    Args:
        log_psi: a JAX function of electrons (N, 3) with up spins first, nuclei (M, 3) and the cell
            (3, 3) or None. It returns log Psi, complex where Psi changes sign or has a phase. It
            must carry the system's twist itself.
        system: the nuclei, cell and spins.
        samples: rounded up to a whole number for each walker.
        seed: the same seed gives the same numbers.
        estimators: any key of the `[estimators]` settings, such as `hellmann_feynman="ibp1"`.
    """
    settings = validated(EstimatorSettings, estimators)
    for name, value, least in (("samples", samples, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    cell, trial = system.cell, UserWaveFunction(log_psi)
    if cell is not None:
        transform = reduction(cell)
        cell = transform @ cell
        restore = tuple(map(tuple, np.linalg.inv(transform).round()))
        twisted = system.has_pseudopotentials and bool(system.twist.any())
        trial = UserWaveFunction(log_psi, restore, twisted)
    geometry = Geometry(system.positions, cell, np.stack([system.twist] * 2))

    ranks, sampling = Ranks(), SamplingSettings(walkers=512 if samples >= 8192 else 64)
    random = ranks.random(seed)
    start = walkers.place(system, sampling.walkers, random)
    if shape := jax.eval_shape(trial.log_psi, State(), start[0], geometry).shape:
        raise InputError(f"log_psi must return one number, not an array of shape {shape}.")
    chain = Chain(trial, State(), geometry, start, walkers.first_step(system), sampling, random)
    if not np.isfinite(chain.point.log_density).all():
        raise InputError(
            "log_psi is NaN or infinite for electrons near the nuclei. Where Psi can be negative, "
            "take the logarithm of a complex number."
        )
    # Twice, because nothing is known about how far this wave function is from the first guess.
    equilibrated = [chain.equilibrate(ranks, is_guided(settings)) for _ in range(2)][-1]

    hamiltonian = Hamiltonian.of(system.ions, cell, sampling.ewald_tolerance)
    forms = (settings.hellmann_feynman,)
    observer = Observer(trial, hamiltonian, system.spins[0], forms, settings.control_variates)
    chosen: list[Accumulator] = []
    sweeps = math.ceil(samples / sampling.walkers)
    moves = moves_per_sample(system, settings)
    for sample in drawn(chain, observer, (), sweeps, moves=moves):
        typical = typical_node_distance(sample, ranks)
        chosen = chosen or estimators_for(system, np.ones(1), settings, typical, False)
        for estimator in chosen:
            estimator.add(sample)
    result = measurement(chosen, ranks)
    if not equilibrated:
        result = dataclasses.replace(result, warnings=(NOT_EQUILIBRATED, *result.warnings))
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result
