"""From a cell's measurement to that of the infinite solid or liquid."""

import dataclasses
from typing import NamedTuple

import numpy as np

from qmcmd.core.estimate import Estimate
from qmcmd.core.lattice import ISOTROPIC, monkhorst_pack, volume
from qmcmd.core.progress import Event
from qmcmd.core.system import System
from qmcmd.qmc.finite_size import band_structure_factor, binding, one_body, two_body
from qmcmd.qmc.finite_size.band_energy import BandModel
from qmcmd.qmc.finite_size.one_body import OneBody
from qmcmd.qmc.finite_size.plasmon import Plasmon
from qmcmd.qmc.observables.measurement import Measurement, SizeCorrection
from qmcmd.qmc.vmc import twists
from qmcmd.qmc.vmc.state import Context, VMCState
from qmcmd.qmc.wavefunction.bands import BAND_PARAMETERS
from qmcmd.qmc.wavefunction.build import covering
from qmcmd.qmc.wavefunction.orbitals.bloch import FIT_SIZE, BlochOrbitals
from qmcmd.qmc.wavefunction.response import coordinate_count

# Twists x electrons of the bands' grid: at most, and over those of an automatic grid.
DENSE_SPAN, DENSER = 20_000, 11
# The fractions of each correction that the theory behind it may miss; see docs/bulk.md.
ONE_BODY_ERROR, TWO_BODY_ERROR = 0.2, 0.1
BINDING_ERROR = 0.3, 0.8  # in an insulator and in a metal
Parts = dict[str, Estimate]


class FromBands(NamedTuple):
    """What needs no samples."""

    one_body: OneBody
    form: Plasmon  # that S(k) is fitted with
    binding: np.ndarray  # (p,): dE/dp of the two-body part, through the orbitals


def from_bands(vmc: VMCState, context: Context) -> FromBands:
    (setup, psi, *_), (settings, ranks, _, report) = vmc, context
    system, first_cell = setup.system, setup.first_cell
    assert system.cell is not None
    assert first_cell is not None
    symmetry = twists.symmetry_of(system, settings)
    span = DENSER * settings.sampling.twist_span if settings.grid == "auto" else DENSE_SPAN
    points = monkhorst_pack(twists.even_grid(first_cell, min(span, DENSE_SPAN) / system.electrons))
    dense = twists.distinct(points, system, symmetry, settings.opposite_twist)
    every = np.concatenate([setup.twists, dense[0], band_structure_factor.TWISTS])
    orbitals = covering(psi.model, system, every).orbitals
    assert isinstance(orbitals, BlochOrbitals)
    fits = psi.parameters[psi.model.layout.span(BAND_PARAMETERS)].reshape(-1, FIT_SIZE)
    orbitals = dataclasses.replace(orbitals, twisted=True)
    bands = BandModel(orbitals, fits, system.positions, system.cell)
    identity = np.eye(coordinate_count(bands.at(dense[0][0])))
    projector = identity if symmetry is None else symmetry.projector()
    found = one_body.correction(
        bands,
        (setup.twists, setup.weights),
        dense,
        projector,
        ranks,
        lambda done, total: report(Event("", "bands", done, total)),
    )
    form = Plasmon.of(system, found.gap)
    return FromBands(found, form, binding.gradient(bands, form, ranks) @ projector)


def corrected(cell: Measurement, system: System, known: FromBands, twist_count: int) -> Measurement:
    """The `cell` has the structure factor among its observables.

    The error of the one-body part is no noise, so it counts toward what remains.
    """
    assert system.cell is not None
    bands, model, through_orbitals = known
    waves = np.linalg.norm(cell.observables["wave_vectors"].mean, axis=1)
    per_valence = system.electrons / (model.density * volume(system.cell))
    factor = cell.observables["structure_factor"].scaled(per_valence)
    fit, deviations = model.fitted(waves, factor)
    terms = two_body.corrections(fit, deviations, system.cell)
    still = np.zeros(system.positions.size)
    measured = [
        _named(energy, Estimate(*(np.r_[still, each] for each in by_strain)), system)
        for energy, by_strain in terms
    ]
    bound = _named(Estimate(0.0, 0.0), Estimate(through_orbitals, 0 * through_orbitals), system)
    potential = {name: each for name, each in measured[0].items() if name != "forces"}
    kinetic, both = (
        {name: Estimate(mean + bound[name].mean, error) for name, (mean, error) in each.items()}
        for each in measured[1:]
    )
    single = _named(bands.energy, bands.gradient, system)

    totals, remaining = {}, {}
    for name, part in single.items():
        own, pair = getattr(cell, name), both[name]
        totals[name] = Estimate(own.mean + part.mean + pair.mean, np.hypot(own.error, pair.error))
        doubts = [
            ONE_BODY_ERROR * part.mean,
            part.error,
            TWO_BODY_ERROR * measured[2][name].mean,
            np.interp(model.metallic, [0, 1], BINDING_ERROR) * bound[name].mean,
        ]
        squares = np.sum(np.square(doubts), axis=0)
        remaining[name] = float(np.sqrt(squares.max() if name == "stress" else squares.mean()))
    parts = {"one_body": single, "potential": potential, "kinetic": kinetic}
    record = SizeCorrection(parts, remaining, twist_count, _curves(waves, factor, fit))
    return dataclasses.replace(cell, **totals, size_correction=record)  # type: ignore[arg-type]


def _named(energy: Estimate, gradient: Estimate, system: System) -> Parts:
    assert system.cell is not None
    mean, error = (each[:-6].reshape(-1, 3) for each in gradient)
    stress = Estimate(*(each[-6:] for each in gradient)).scaled(1 / volume(system.cell))
    pressure = Estimate(-stress.mean @ ISOTROPIC / 3, stress.error @ ISOTROPIC / 3)
    forces = Estimate(-mean, error)
    return {"energy": energy, "stress": stress, "pressure": pressure, "forces": forces}


def _curves(waves: np.ndarray, factor: Estimate, fit: Plasmon) -> dict[str, np.ndarray]:
    """S(k) averaged over each shell of equal |k|, and the fit."""
    k, shell, counts = np.unique(waves.round(6), return_inverse=True, return_counts=True)
    grid = np.linspace(0, waves.max(initial=1), 41)[1:]
    return {
        "k": k,
        "value": np.bincount(shell, factor.mean) / counts,
        "value_error": np.sqrt(np.bincount(shell, factor.error**2)) / counts,
        "fit_k": grid,
        "fit": fit.structure_factor(grid),
    }
