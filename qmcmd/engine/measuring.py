"""Measuring an ensemble at frozen parameters, to a number of samples or to a force error."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from qmcmd.config import Settings
from qmcmd.engine.ensemble import Ensemble
from qmcmd.engine.sampler import NOT_EQUILIBRATED, Recorder, samples
from qmcmd.engine.training import open_chain
from qmcmd.estimators.local import Observer
from qmcmd.estimators.tally import Sample
from qmcmd.parallel import Ranks
from qmcmd.progress import Event, Report
from qmcmd.statistics.measurement import Measurement
from qmcmd.types import PyTree
from qmcmd.wavefunction import bands

FIRST_ROUND = 16  # sweeps, from which the number that a force error needs is foreseen


class Stream:
    """Samples of an ensemble, a twist at a time. Its walkers move on."""

    def __init__(
        self,
        ensemble: Ensemble,
        settings: Settings,
        ranks: Ranks,
        random: np.random.Generator,
        forms: tuple[str, ...],
        with_controls: bool,
    ) -> None:
        self._ensemble, self._options = ensemble, (settings, ranks, random)
        coulomb, up = ensemble.coulomb(settings), ensemble.system.spins[0]
        self._observer = Observer(ensemble.model, coulomb, up, forms, with_controls)
        self._response: dict[int, PyTree] = {}  # of one twist, since it is large
        self.equilibrated: dict[int, bool] = {}

    def sweeps(self, twist: int, count: int) -> Iterator[Sample]:
        ensemble = self._ensemble
        chain, _ = open_chain(ensemble, twist, *self._options)
        if twist not in self.equilibrated:
            self.equilibrated[twist] = chain.equilibrate(self._options[1])
        if twist not in self._response:
            self._response.clear()
            references = ensemble.references[twist]
            softest_gap = self._options[0].estimators.softest_gap
            self._response[twist] = references and bands.geometry_response(
                ensemble.model, ensemble.parameters, chain.geometry, references, softest_gap
            )
        yield from samples(chain, self._observer, self._response[twist], count)
        ensemble.walkers[twist], ensemble.step = chain.electrons, chain.step


def measure(
    ensemble: Ensemble,
    settings: Settings,
    ranks: Ranks,
    random: np.random.Generator,
    report: Report,
    force_error: float | None,
) -> Measurement:
    """`force_error` is in Ha / bohr."""
    choice = settings.estimators
    stream = Stream(
        ensemble, settings, ranks, random, (choice.hellmann_feynman,), choice.control_variates
    )
    recorder = Recorder(
        ensemble.system, choice, ranks, ensemble.weights, translation_invariant=True
    )
    batch = len(ensemble.walkers[0]) * ranks.size
    per_sweep = batch * len(ensemble.twists)
    most = math.ceil(settings.sampling.most_samples / per_sweep)
    if settings.samples is None and force_error is not None:
        planned = max(FIRST_ROUND // len(ensemble.twists), 2)
    else:
        planned = math.ceil((settings.samples or settings.sampling.samples) / per_sweep)

    done, taken, warnings = 0, 0, []
    while True:
        for twist in range(len(ensemble.twists)):
            for sample in stream.sweeps(twist, planned - done):
                recorder.add(sample, twist)
                taken += batch
                report(Event("", "sampling", taken, planned * per_sweep))
        done, result = planned, recorder.result()
        excess = 0.0 if force_error is None else result.forces.error.max() / force_error
        if excess <= 1:
            break
        if done >= most:
            warnings.append(
                f"Sampling stopped at `sampling.most_samples`, at {excess:.2g} times the force "
                "error asked for."
            )
            break
        # The largest of many noisy errors overstates the need, so far targets are neared in stages.
        planned = min(math.ceil(done * np.clip(1.03 * excess**2, 1.1, 8)), most)
    if not all(stream.equilibrated.values()):
        warnings.append(NOT_EQUILIBRATED)
    gap = bands.smallest_gap(ensemble.model, ensemble.parameters, ensemble.geometry(0))
    if len(ensemble.twists) == 1 and gap < 1.5 * choice.softest_gap:
        warnings.append(
            f"The shell is open (band gap {gap:.3f} Ha), so forces and shear depend on its filling "
            "and leave out its response. Average over --twists, or see `estimators.softest_gap`."
        )
    return dataclasses.replace(result, warnings=(*warnings, *result.warnings))
