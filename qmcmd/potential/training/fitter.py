"""The potential that validates best: the expansion alone, or a small one beside a network."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms

from qmcmd.core.kernels.types import PyTree
from qmcmd.core.progress import Event, Report, silent
from qmcmd.io.folder import NETWORK, TRAINING
from qmcmd.io.frame import Frame
from qmcmd.io.packed import packed, unpacked
from qmcmd.potential.domain import Domain
from qmcmd.potential.model import Potential
from qmcmd.potential.models import equivariant
from qmcmd.potential.models.basis import Basis
from qmcmd.potential.provenance import Provenance
from qmcmd.potential.training import network_training, regression
from qmcmd.potential.training.constants import constants, with_unknown_constants
from qmcmd.potential.training.network_training import Plan, Trainer, Training
from qmcmd.potential.training.prior import Prior
from qmcmd.potential.training.rows import Rows
from qmcmd.potential.training.teacher import Bands
from qmcmd.settings import FitSettings

NEIGHBOURS, TERMS = 26, 60  # within a network's cutoff; for each element beside it
FEWEST_LABELS, FEWEST_DIRECT = 4, 16  # for a teacher, and for a network without one
FEWEST_ATOMS = 2000  # with forces, for which a network is tried unasked
GOOD_ENOUGH = 0.02  # of the usual force; a network seldom beats an expansion that misses by less
MOST_KEPT_ATOMS = 20_000


class Fitter:
    """Fits a list of labels that may grow. The basis is the start's, or suits the `structures`.

    The `folder` keeps a training that is under way, and the best that has ended.
    """

    def __init__(
        self, structures: Sequence[Atoms], fit: FitSettings, start: Potential | None, folder: Path
    ) -> None:
        self.start, self._folder, self._cutoff = start, folder, fit.cutoff
        self.basis = (
            start.basis if start else regression.basis_for(structures, fit.cutoff, fit.terms)
        )
        self.old = unpacked(start.labels) if start and start.labels else []
        paths = folder / TRAINING, folder / NETWORK
        self.interrupted, self.trained = (Training.read(p) if p.exists() else None for p in paths)
        self._structures = [*(label.bare_atoms() for label in self.old), *structures]
        self._rows: list[Rows] = []
        self._network_rows: list[Rows] = []  # beside the trained one

    def provenance(self, labels: Sequence[Frame]) -> Provenance:
        return Provenance.of(labels, self.start.provenance if self.start else None)

    def rows(self, labels: Sequence[Frame], report: Report = silent) -> list[Rows]:
        """Those of the first labels are kept from call to call."""
        network = self.start.network if self.start else None
        for label in labels[len(self._rows) :]:
            self._rows.append(Rows.of(self.basis, label, network))
            report(Event("", "basis functions", len(self._rows), len(labels)))
        return self._rows

    def fit(self, labels: Sequence[Frame]) -> Potential:
        """With the network, if one has been trained and does better on labels left out."""
        best, every = (
            regression.fit(self.basis, self.rows(labels), self.start),
            [*self.old, *labels],
        )
        misses = best.validation.pop("misses")
        if self.start and self.start.labels:
            misses = np.r_[self.start.labels["misses"], misses]
        if self.trained:
            other = self._with_network(self.trained, self._network_rows, every, best)
            its = other.validation.pop("misses")
            if _is_better(its, misses, every):
                best, misses = replace(other, domain=best.domain) if self.start else other, its
        # With only some of its labels, further training would forget the others.
        kept = None if self.start and not self.old else _kept(every, misses)
        return replace(best, provenance=self.provenance(labels), labels=kept)

    def can_train(self, labels: Sequence[Frame], has_teacher: bool) -> bool:
        count = sum("forces" in label.estimates for label in (*self.old, *labels))
        has_all = self.start is None or bool(self.old)
        return has_all and count >= (FEWEST_LABELS if has_teacher else FEWEST_DIRECT)

    def is_worth_training(self, labels: Sequence[Frame], so_far: Potential) -> bool:
        is_poor = so_far.model_error.forces > GOOD_ENOUGH * so_far.usual_force
        return is_poor and _atoms_with_forces(labels) >= FEWEST_ATOMS

    def train(
        self,
        labels: Sequence[Frame],
        so_far: Potential,
        bands: Bands | None,
        minutes: float | None,
        seed: int,
        report: Report,
        saved: Callable[[], None] = lambda: None,
    ) -> None:
        """An interrupted training goes on as it was planned. It is kept if it beats the last."""
        every, state = [*self.old, *labels], self.interrupted
        if state is None or state.has_teacher != bool(bands):
            plan = Plan.of(_atoms_with_forces(every), bool(bands), minutes)
            state = Training(len(every), plan, *self._first_weights(so_far, seed), bool(bands))

        def save() -> None:
            state.write(self._folder / TRAINING)
            saved()

        save()
        known = self._small_basis, every[: state.labels], len(self.old), so_far
        Trainer(state, *known, seed, report, save).run(bands)
        if state.steps:
            self._keep_the_better(state, every, so_far)
        (self._folder / TRAINING).unlink()
        self.interrupted = None

    def _first_weights(self, so_far: Potential, seed: int) -> tuple[PyTree, float]:
        """With the learning rate that suits them."""
        last = self.trained or (self.start and self.start.network)
        if last and last.weights:
            return last.weights, network_training.WARM_RATE
        unit, random = (
            so_far.usual_force * self._small_basis.cutoff / 4,
            np.random.default_rng(seed),
        )
        weights = equivariant.initial_weights(len(self.basis.elements), unit, random)
        return weights, network_training.RATE

    def _keep_the_better(self, state: Training, labels: list[Frame], so_far: Potential) -> None:
        rows: list[Rows] = []
        if self.trained:
            both = (state, rows), (self.trained, self._network_rows)
            new, old = (self._with_network(*each, labels, so_far) for each in both)
            if not _is_better(new.validation["misses"], old.validation["misses"], labels):
                return
        self.trained, self._network_rows = replace(state, frames=[]), rows
        self.trained.write(self._folder / NETWORK)

    @functools.cached_property
    def _small_basis(self) -> Basis:
        if self.start and self.start.network:
            return self.start.basis
        elements = self.basis.elements
        cutoff = self._cutoff or regression.cutoff_for(self._structures, NEIGHBOURS)
        return Basis.of(elements, cutoff, TERMS * len(elements))

    def _with_network(
        self, state: Training, rows: list[Rows], labels: list[Frame], linear: Potential
    ) -> Potential:
        """It extends the `rows`. The prior stays wide, or errors would not grow off the labels."""
        basis = self._small_basis
        network = equivariant.network_of(basis.cutoff, state.weights)
        rows += [Rows.of(basis, label, network) for label in labels[len(rows) :]]
        ends = np.cumsum([len(each.values) for each in rows])
        corrections = np.split(
            np.pad(state.corrections, (0, ends[-1] - len(state.corrections))), ends[:-1]
        )
        rows = [r._replace(values=r.values + c) for r, c in zip(rows, corrections, strict=True)]
        centre, force = constants(basis, rows), linear.usual_force
        root = Prior.of(basis, force / 2).root
        start = Potential(
            basis, centre, root, linear.model_error, force, Domain.of([]), {}, network
        )
        found = regression.fit(basis, rows, start, state.tested(len(rows)), len(self.old))
        return replace(found, root=with_unknown_constants(found.root, basis, rows))


def _atoms_with_forces(labels: Sequence[Frame]) -> int:
    return sum(len(label.numbers) for label in labels if "forces" in label.estimates)


def _is_better(misses: np.ndarray, others: np.ndarray, labels: Sequence[Frame]) -> bool:
    """On the labels that test both. Each counts by its atoms, over its noise and model error."""
    gains = (others - misses) / (others + misses) * [len(label.numbers) for label in labels]
    return bool(np.nansum(gains) > 0)


def _kept(labels: list[Frame], misses: np.ndarray) -> dict:
    """Whole blocks, so that those that were left out of a training stay so."""
    block = network_training.IN_A_ROW * network_training.LEFT_OUT
    stride = math.ceil(sum(len(label.numbers) for label in labels) / MOST_KEPT_ATOMS)
    chosen = [index for index in range(len(labels)) if index // block % stride == 0]
    return packed([labels[index] for index in chosen]) | {"misses": misses[chosen]}
