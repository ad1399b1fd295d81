"""The network's training, and the choice between it and the expansion."""

import functools
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.units import GPa

from qmcmd.core.estimate import Estimate
from qmcmd.core.progress import silent
from qmcmd.io.frame import Frame
from qmcmd.io.packed import packed, unpacked
from qmcmd.jobs.learn import training_minutes
from qmcmd.potential.model import Potential
from qmcmd.potential.source import locate
from qmcmd.potential.training import network_training
from qmcmd.potential.training.fitter import Fitter
from qmcmd.potential.training.network_training import Plan, Training
from qmcmd.settings import FitSettings

pytestmark = pytest.mark.xdist_group("training")
DATASET = Path(__file__).parents[2] / "datasets" / "hydrogen"
TRUTH, NOISE, STEPS = Potential.read(locate("hydrogen")), 0.05, 1200


@functools.cache
def structures():
    """Liquids of 32 atoms, whose true forces are to be those of the shipped potential."""
    found = [x for n in (1, 2, 3, 4, 6) for x in ase.io.read(DATASET / f"labels-{n}.extxyz", ":")]
    liquids = [atoms.copy() for atoms in found if 0.35 < 32 / atoms.get_volume() < 0.85]
    return [liquids[index] for index in np.random.default_rng(0).permutation(len(liquids))]


def labels_of(first, last):
    random, labels = np.random.default_rng(first), []
    for atoms in structures()[first:last]:
        exact, errors = TRUTH.predict(atoms), {"energy": NOISE, "forces": NOISE, "stress": GPa}
        noisy = {
            n: Estimate(random.normal(exact[n], e), e + 0 * exact[n]) for n, e in errors.items()
        }
        labels.append(Frame.of(atoms, estimates=noisy))
    return labels


def force_errors(potential):
    """The true rms error on the last frames, and the stated one."""
    found = []
    for atoms in structures()[88:]:
        mean, error = potential.assess(atoms).frame.estimates["forces"]
        found.append([mean - TRUTH.forces(atoms), error])
    return np.sqrt(np.mean(np.square(found), (0, 2, 3)))


class KilledError(Exception):
    pass


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Killed on the way, and continued by another `Fitter`."""
    path, labels = tmp_path_factory.mktemp("fit"), labels_of(0, 64)
    seen = []

    def report(event):
        seen.extend([event.done] * (event.stage == "training the network"))
        if len(seen) == 7:
            seen.append(None)
            raise KilledError

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network_training, "SECONDS_BETWEEN_SAVES", 0)
        patch.setattr(Plan, "of", lambda *_: Plan(STEPS, 0, 3600))
        first = Fitter(structures(), FitSettings(), None, path)
        linear = first.fit(labels)
        with pytest.raises(KilledError):
            first.train(labels, linear, None, None, 0, report)
        second = Fitter(structures(), FitSettings(), None, path)
        assert second.interrupted
        assert second.fit(labels).network is None
        second.train(labels, linear, None, None, 0, report)
    return linear, second.fit(labels), seen, path


def test_a_killed_training_goes_on_from_its_last_save(trained):
    *_, seen, path = trained
    assert seen[seen.index(None) + 1] == 25
    assert Training.read(path / "network.h5").steps == STEPS


def test_the_network_wins_where_it_is_better_and_states_its_error(trained):
    linear, best, *_ = trained
    true, stated = force_errors(best)
    assert best.network
    assert true < force_errors(linear)[0] / 1.5
    assert 0.7 < true / stated < 1.4
    assert best.validation["held_out"]["forces"] == pytest.approx(true, rel=0.25)


def test_the_expansion_stays_where_it_is_better(tmp_path, monkeypatch):
    """The network has had no time to learn."""
    labels, fitter = labels_of(0, 16), Fitter(structures(), FitSettings(), None, tmp_path)
    monkeypatch.setattr(Plan, "of", lambda *_: Plan(1, 0, 3600))
    monkeypatch.setattr(network_training, "STEPS_AT_ONCE", 1)
    fitter.train(labels, linear := fitter.fit(labels), None, None, 0, silent)
    assert fitter.trained
    np.testing.assert_array_equal(fitter.fit(labels).weights, linear.weights)


def test_a_further_training_that_does_harm_is_dropped(trained, tmp_path, monkeypatch):
    _, best, _, path = trained
    shutil.copy(path / "network.h5", tmp_path)
    labels, fitter = labels_of(0, 64), Fitter(structures(), FitSettings(), None, tmp_path)
    monkeypatch.setattr(Plan, "of", lambda *_: Plan(1, 0, 3600))
    monkeypatch.setattr(network_training, "WARM_RATE", 0.5)
    fitter.train(labels, best, None, None, 0, silent)
    assert fitter.trained.steps == STEPS


@pytest.mark.slow
def test_a_stored_network_is_trained_further_and_keeps_what_it_knew(trained, tmp_path, monkeypatch):
    trained[1].write(tmp_path / "potential.h5")
    start, labels = Potential.read(tmp_path / "potential.h5"), labels_of(64, 88)
    fitter = Fitter(structures(), FitSettings(), start, tmp_path)
    monkeypatch.setattr(Plan, "of", lambda *_: Plan(STEPS, 0, 3600))
    fitter.train(labels, fitter.fit(labels), None, None, 0, silent)
    found = fitter.fit(labels)
    assert not np.array_equal(found.network.weights["readout"], start.network.weights["readout"])
    assert force_errors(found)[0] < force_errors(start)[0]
    assert len(found.labels["counts"]) == 88


def test_packed_labels_come_back_with_what_they_lack():
    molecule = Frame.of(
        Atoms("HLi", [[0, 0, 0], [0, 0, 1.6]]), estimates={"energy": Estimate(-3, 0)}
    )
    frames = [*labels_of(0, 1), molecule]
    for before, after in zip(frames, unpacked(packed(frames)), strict=True):
        assert before.to_atoms() == after.to_atoms()
        np.testing.assert_equal(after.estimates, before.estimates)


@pytest.mark.parametrize(("limit", "turns"), [(6, 0), (15, 1), (120, 2), (600, 3)])
def test_learn_gives_the_network_a_third_of_its_time_and_the_end(limit, turns):
    now, trained_at, trainings = 0.0, 0.0, []
    while now + 0.5 <= limit:
        if minutes := training_minutes(now - trained_at, trained_at, limit - now, 0.5):
            trained_at = now + minutes
            trainings.append(minutes)
        now += minutes or 0.5
    assert now <= limit
    assert len(trainings) == turns
    if turns:
        assert sum(trainings) == pytest.approx(limit / 3, rel=0.1)
        assert trained_at > limit - 1
